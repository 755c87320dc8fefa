//! `[curves]` and `[[flow]]`.

use crate::cache::PoolSettings;
use crate::config::layers::Section;
use crate::config::{ConfigError, values};
use crate::curves::{CurveSettings, FLOWS_MAX, FlowSettings};

pub fn read(root: &Section, pools: &[PoolSettings]) -> Result<CurveSettings, ConfigError> {
    let section = root.section("curves");
    let mut curves = CurveSettings::default();
    section.update("enabled", &mut curves.enabled, values::switch)?;
    section.update("samples", &mut curves.samples, values::whole(CurveSettings::SAMPLES))?;
    section.update("half_life", &mut curves.half_life_seconds, |text| {
        values::or_off(values::seconds)(text).map(|seconds| seconds.map_or(0, u64::from))
    })?;
    let list = root.section("flow");
    for (name, prefix) in super::cache::read_prefixes(&list, FLOWS_MAX)? {
        let entry = list.section(&name);
        curves.flows.push(FlowSettings { name, prefix });
        // After each flow, so that the error has that flow's line.
        curves.validate(pools).map_err(|reason| entry.error("name", reason))?;
    }
    Ok(curves)
}
