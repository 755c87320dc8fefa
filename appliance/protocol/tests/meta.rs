use super::*;

#[test]
fn a_get_reports_in_the_order_of_its_flags() {
    let mut model = check(&[
        ("mg a v s Oo k", "EN Oo ka"),
        ("ms a 2 T90 F7 c|hi", "HD c1"),
        ("mg a u h", "HD h0"),
        ("mg a t f v c s k h l Oo Pproxy", "VA 2 t90 f7 c1 s2 ka h0 l0 Oo|hi"),
        ("mg a h", "HD h1"),
        ("mg a t T30", "HD t90"),
        ("mg a T60 t", "HD t60"),
        ("me a|me b", "ME a exp=60 la=0 cas=1 fetch=yes cls=1 size=3|EN"),
    ]);
    model.now += 4;
    assert_eq!(model.receive(b"mg a l t\r\n"), b"HD l4 t56\r\n");
}

#[test]
fn quiet_hides_only_the_usual_outcome() {
    check(&[
        ("mg a q v|ms a 1 q|5|ma a q v|mn", "MN"),
        ("mg a q v", "VA 1|6"),
        ("ms a 1 q ME c|x", "NS c0"),
        ("md a q|md a q|ma a q", "NF|NF"),
        ("ma a q N0", "HD"),
    ]);
}

#[test]
fn one_client_wins_a_miss() {
    check(&[
        ("mg a N30 t v", "VA 0 t30 W|"),
        ("mg a N30 t v", "VA 0 t30 Z|"),
        ("ms a 1|x|mg a N30 t", "HD|HD t-1"),
        ("mg b t N30|mg b t", "HD t-1 W|HD t30 Z"),
    ]);
}

#[test]
fn one_client_wins_an_object_that_is_about_to_expire() {
    check(&[
        ("ms a 1 T30|x", "HD"),
        ("mg a R30", "HD"),
        ("mg a T100 R50", "HD"),
        ("mg a R101 T200", "HD W"),
        ("mg a R500", "HD Z"),
        ("ms a 1|x|mg a R500", "HD|HD"),
    ]);
}

#[test]
fn a_stale_object_is_served_while_one_client_refreshes_it() {
    check(&[
        ("ms a 3|old|md a I T30", "HD|HD"),
        ("mg a v c t", "VA 3 c2 t30 X W|old"),
        ("mg a", "HD Z X"),
        ("ms a 4 C1|late", "EX"),
        ("ms a 4 C1 I T500|late", "HD"),
        ("mg a v c t", "VA 4 c3 t30 Z X|late"),
        ("ms a 3 C9 I|new", "EX"),
        ("ms a 3 C3 I|new|mg a v", "HD|VA 3|new"),
    ]);
}

#[test]
fn a_set_has_modes() {
    check(&[
        ("ms a 1 MR|x|ms a 1 MA|x|ms a 1 C1|x", "NS|NS|NF"),
        ("ms a 1 ME F3|b|ms a 1 MA|c|ms a 1 MP C2|a", "HD|HD|HD"),
        ("ms a 1 MA C2|x|ms a 1 MR C2|x", "EX|EX"),
        ("mg a v f", "VA 3 f3|abc"),
        (&format!("ms a 33 q|{}|mg a", "v".repeat(33)), "SERVER_ERROR object too large for cache|EN"),
    ]);
}

#[test]
fn a_delete_can_depend_on_the_cas_value() {
    check(&[("ms a 1|x", "HD"), ("md a C2 k|md a C0|md a C1 Oo|md a", "EX ka|EX|HD Oo|NF")]);
}

#[test]
fn arithmetic_can_make_its_counter() {
    check(&[
        ("ma n k", "NF kn"),
        ("ma n N60 J10 v t c", "VA 2 t60 c1|10"),
        ("ma n v", "VA 2|11"),
        ("ma n MD D5 T90 t v", "VA 1 t90|6"),
        ("ma n C1 c", "EX"),
        ("ma n M- D9 C3 v", "VA 1|0"),
        ("ms n 1|x|ma n q", "HD|CLIENT_ERROR cannot increment or decrement non-numeric value"),
    ]);
}

#[test]
fn a_key_may_come_in_base64() {
    check(&[
        ("ms a2V5 1 b k|x", "HD ka2V5 b"),
        ("get key", "VALUE key 0 1|x|END"),
        ("mg IA0K k b", "EN kIA0K b"),
        ("mg a2V b", "CLIENT_ERROR error decoding key"),
    ]);
}

#[test]
fn the_flags_of_later_memcached_releases_work() {
    check(&[
        ("ms a 1 MA N30 s|x|ms a 1 MA N60 s|y|mg a t", "HD s1|HD s2|HD t30"),
        ("ms a 1 E77 c|x", "HD c77"),
        ("mg a v C77|mg a v C76", "HD|VA 1|x"),
        ("md a I E78|mg a c", "HD|HD c78 X W"),
        ("md a x F4|mg a v f", "HD|VA 0 f4|"),
        ("ma n N0 E5 c|mg b N0 E6 c", "HD c5|HD c6 W"),
    ]);
}

#[test]
fn a_bad_flag_is_named_and_the_data_of_its_set_is_discarded() {
    check(&[
        ("mg|mz a|me", "ERROR|ERROR|CLIENT_ERROR bad command line format"),
        ("mg a v v", "CLIENT_ERROR duplicate flag"),
        ("mg a q y", "CLIENT_ERROR invalid flag"),
        ("mg a Tx", "CLIENT_ERROR bad token in command line format"),
        ("md a y", "CLIENT_ERROR invalid or duplicate flag"),
        ("ma a MX", "CLIENT_ERROR invalid mode for ma M token"),
        (&format!("mg a O{}", "o".repeat(32)), "CLIENT_ERROR opaque token too long"),
        (&format!("mg a{}", " v".repeat(18)), "CLIENT_ERROR options flags are too long"),
        ("ms a 2 MX|mn", "CLIENT_ERROR invalid mode for ms M token"),
        ("ms a 2 F-1|mn", "CLIENT_ERROR bad command line format"),
        ("ms a|mn", "CLIENT_ERROR bad command line format|MN"),
        ("ms a 1 q|xyz", "CLIENT_ERROR bad data chunk|ERROR"),
    ]);
}
