//! The manual page: the command line as clap knows it, and what clap does not know.

use std::io;

const ENDING: &str = include_str!("manual.roff");

pub fn render(command: clap::Command) -> io::Result<Vec<u8>> {
    let manual = clap_mangen::Man::new(command.clone()).section("8");
    let mut page = Vec::new();
    manual.render_title(&mut page)?;
    manual.render_name_section(&mut page)?;
    page.extend(
        b".SH SYNOPSIS\n\\fBripcache\\fR [\\fIOPTIONS\\fR]\n.br\n\\fBripcache\\fR \\fICOMMAND\\fR ...\n",
    );
    manual.render_options_section(&mut page)?;
    // clap_mangen would refer to a page for each command, and there is only this one.
    page.extend(b".SH COMMANDS\n");
    for subcommand in command.get_subcommands() {
        let usage = subcommand.clone().render_usage().to_string();
        let about = subcommand.get_about().map(ToString::to_string).unwrap_or_default();
        page.extend(
            format!(".TP\n\\fBripcache {}\\fR\n{about}\n", usage.trim_start_matches("Usage: ")).bytes(),
        );
    }
    page.extend(ENDING.bytes());
    Ok(page)
}
