//! The cost of one blocked INVITE, as bars on a logarithmic scale.

use super::Costs;
use super::packets::{DROPPED_SITE, EMPTY, KAMAILIO_REJECTS, KAMAILIO_SITE, REJECTED};
use super::wire::{MANY_STRINGS, NO_STRING, ONE_STRING};
use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use std::path::Path;

pub fn draw(path: &Path, packets: &Costs, wire: &Costs) -> Result<()> {
    let (ours, theirs) = (RGBColor(0x25, 0x63, 0xb0), RGBColor(0x9a, 0xa3, 0xaf));
    let on_wire = |name: &'static str| (name, wire.median(name) - wire.median(NO_STRING), theirs);
    let mut bars: Vec<(&str, f64, RGBColor)> = vec![
        ("an empty XDP program", packets.median(EMPTY), theirs),
        ("spit, dropping", packets.median(DROPPED_SITE), ours),
        ("spit, rejecting", packets.median(REJECTED), ours),
        ("Kamailio, dropping", packets.median(KAMAILIO_SITE), theirs),
        ("Kamailio, rejecting", packets.median(KAMAILIO_REJECTS), theirs),
        on_wire(ONE_STRING),
        on_wire(MANY_STRINGS),
    ];
    bars.sort_by(|a, b| b.1.total_cmp(&a.1));
    let area = SVGBackend::new(path, (760, 300)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut frame = ChartBuilder::on(&area);
    let mut chart = frame
        .margin(10)
        .margin_left(250)
        .margin_right(30)
        .x_label_area_size(40)
        .build_cartesian_2d((1.0..bars[0].1 * 8.0).log_scale(), 0.0..bars.len() as f64)?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_y_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|value: &f64| spit_user::text::grouped(*value as u64));
    mesh.x_desc("nanoseconds for each blocked INVITE, on one core").draw()?;
    let font = |side: HPos| TextStyle::from(("sans-serif", 17)).pos(Pos::new(side, VPos::Center));
    for (row, (name, cost, colour)) in (0_u8..).map(f64::from).zip(bars) {
        chart.draw_series([Rectangle::new(
            [(1.0, row + 0.15), (cost, row + 0.85)],
            colour.filled(),
        )])?;
        let ((left, middle), (right, _)) =
            (chart.backend_coord(&(1.0, row + 0.5)), chart.backend_coord(&(cost, row)));
        area.draw_text(name, &font(HPos::Right), (left - 8, middle))?;
        area.draw_text(
            &spit_user::text::grouped(cost.round() as u64),
            &font(HPos::Left),
            (right + 6, middle),
        )?;
    }
    Ok(area.present()?)
}
