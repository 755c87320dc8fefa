//! Line charts as self-contained SVG.

use std::fmt::Write;

const PLOT_WIDTH: f64 = 620.0;
const PLOT_HEIGHT: f64 = 380.0;
const LEFT: f64 = 84.0;
const TOP: f64 = 52.0;
const BOTTOM: f64 = 60.0;
const LEGEND_ROW: f64 = 22.0;
/// A generous mean for 13-pixel sans-serif text.
const CHARACTER_WIDTH: f64 = 7.5;
/// Okabe and Ito's palette, which stays distinct under colour blindness.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"];
const DASHES: [&str; 3] = ["none", "7 4", "2 3"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    /// From zero, with round ticks.
    Linear,
    /// Ticks at 1, 2 and 5 times the powers of ten.
    Log10,
    /// Ticks at powers of two, for sizes.
    Log2,
}

pub struct Axis {
    pub label: String,
    pub scale: Scale,
    /// Writes a tick's value.
    pub format: fn(f64) -> String,
}

pub struct Series {
    pub name: String,
    /// Joined in this order. Points that an axis cannot show are left out.
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

impl Scale {
    fn shows(self, value: f64) -> bool {
        value.is_finite() && if self == Self::Linear { value >= 0.0 } else { value > 0.0 }
    }

    /// At least two rising values, the first and last of which enclose the data.
    fn ticks(self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        let (low, high) = values
            .fold(None, |range, value| {
                range.or(Some((value, value))).map(|(l, h)| (value.min(l), value.max(h)))
            })
            .unwrap_or((1.0, 1.0));
        let logarithmic = |base: f64, factors: &[f64], stride: usize| {
            let powers = (low.log(base).floor() as i32 - 1..).step_by(stride);
            let mut ticks = Vec::new();
            for tick in powers.flat_map(|power| factors.iter().map(move |factor| factor * base.powi(power))) {
                if tick <= low {
                    ticks.clear();
                }
                ticks.push(tick);
                if tick >= high && ticks.len() > 1 {
                    break;
                }
            }
            ticks
        };
        match self {
            Self::Linear => {
                let high = if high > 0.0 { high } else { 1.0 };
                let unit = 10f64.powf((high / 8.0).log10().floor());
                let step = [1.0, 2.0, 5.0].iter().map(|factor| factor * unit).find(|step| high / step <= 8.0);
                let step = step.unwrap_or(10.0 * unit);
                (0..=(high / step).ceil() as u32).map(|place| f64::from(place) * step).collect()
            }
            Self::Log10 if high / low > 1e3 => logarithmic(10.0, &[1.0], 1),
            Self::Log10 => logarithmic(10.0, &[1.0, 2.0, 5.0], 1),
            Self::Log2 => logarithmic(2.0, &[1.0], (high / low).log2() as usize / 8 + 1),
        }
    }

    /// From 0 at the first tick to 1 at the last.
    fn place(self, value: f64, ticks: &[f64]) -> f64 {
        let map = |value: f64| if self == Self::Linear { value } else { value.ln() };
        (map(value) - map(ticks[0])) / (map(ticks[ticks.len() - 1]) - map(ticks[0]))
    }
}

impl Chart {
    pub fn svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg).expect("writing to a string cannot fail");
        svg
    }

    fn shown<'a>(&'a self, series: &'a Series) -> impl Iterator<Item = (f64, f64)> + 'a {
        series.points.iter().copied().filter(|&(x, y)| self.x.scale.shows(x) && self.y.scale.shows(y))
    }

    fn draw(&self, svg: &mut String) -> std::fmt::Result {
        let points = || self.series.iter().flat_map(|series| self.shown(series));
        let x_ticks = self.x.scale.ticks(points().map(|point| point.0));
        let y_ticks = self.y.scale.ticks(points().map(|point| point.1));
        let x_of = |value| LEFT + PLOT_WIDTH * self.x.scale.place(value, &x_ticks);
        let y_of = |value| TOP + PLOT_HEIGHT * (1.0 - self.y.scale.place(value, &y_ticks));
        let (right, base) = (LEFT + PLOT_WIDTH, TOP + PLOT_HEIGHT);
        let text_width = |text: &str| text.chars().count() as f64 * CHARACTER_WIDTH;
        let legend_width = self.series.iter().map(|series| text_width(&series.name)).fold(0.0, f64::max);
        let width = (right + 72.0 + legend_width).max(LEFT + 1.25 * text_width(&self.title)).ceil();
        let height = (base + BOTTOM).max(TOP + LEGEND_ROW * (self.series.len() + 1) as f64);
        let title = escape(&self.title);

        writeln!(
            svg,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#222">
<title>{title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="{LEFT}" y="30" font-size="16" font-weight="bold">{title}</text>"##
        )?;
        for &tick in &x_ticks {
            let (x, y, label) = (x_of(tick), base + 20.0, escape(&(self.x.format)(tick)));
            writeln!(svg, r##"<path d="M{x:.1} {TOP}V{base}" stroke="#e4e4e4"/>"##)?;
            writeln!(svg, r#"<text x="{x:.1}" y="{y}" text-anchor="middle">{label}</text>"#)?;
        }
        for &tick in &y_ticks {
            let (x, y, label) = (LEFT - 8.0, y_of(tick), escape(&(self.y.format)(tick)));
            writeln!(svg, r##"<path d="M{LEFT} {y:.1}H{right}" stroke="#e4e4e4"/>"##)?;
            writeln!(svg, r#"<text x="{x}" y="{:.1}" text-anchor="end">{label}</text>"#, y + 4.0)?;
        }
        writeln!(svg, r##"<path d="M{LEFT} {TOP}V{base}H{right}" fill="none" stroke="#666"/>"##)?;
        for (transform, axis) in [
            (format!("translate({} {})", LEFT + PLOT_WIDTH / 2.0, base + 46.0), &self.x),
            (format!("translate(20 {}) rotate(-90)", TOP + PLOT_HEIGHT / 2.0), &self.y),
        ] {
            writeln!(
                svg,
                r#"<text transform="{transform}" text-anchor="middle">{}</text>"#,
                escape(&axis.label)
            )?;
        }
        for (place, series) in self.series.iter().enumerate() {
            let colour = COLOURS[place % COLOURS.len()];
            let dashes = DASHES[place / COLOURS.len() % DASHES.len()];
            let stroke =
                format!(r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}""#);
            let points: Vec<_> = self.shown(series).map(|(x, y)| (x_of(x), y_of(y))).collect();
            let line: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
            writeln!(svg, r#"<polyline points="{}" {stroke}/>"#, line.join(" "))?;
            for (x, y) in points {
                writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3" fill="{colour}"/>"#)?;
            }
            let (x, y) = (right + 20.0, TOP + 8.0 + LEGEND_ROW * place as f64);
            writeln!(svg, r#"<path d="M{x} {y}h28" {stroke}/>"#)?;
            writeln!(svg, r#"<text x="{}" y="{}">{}</text>"#, x + 36.0, y + 4.0, escape(&series.name))?;
        }
        writeln!(svg, "</svg>")
    }
}

/// XML has no way to write most control characters, so they are left out.
fn escape(text: &str) -> String {
    text.replace(char::is_control, "").replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_round_and_enclose_the_data() {
        assert_eq!(Scale::Linear.ticks([3.0, 34.0].into_iter()), [0., 5., 10., 15., 20., 25., 30., 35.]);
        assert_eq!(Scale::Log10.ticks([30.0, 400.0].into_iter()), [20., 50., 100., 200., 500.]);
        assert_eq!(Scale::Log2.ticks([5.0, 32.0].into_iter()), [4., 8., 16., 32.]);
        assert_eq!(Scale::Log2.ticks([8.0].into_iter()), [8., 16.]);
    }

    #[test]
    fn names_stay_text_and_impossible_points_are_left_out() {
        let axis = || Axis { label: "a&b".into(), scale: Scale::Log10, format: |value| value.to_string() };
        let points = vec![(0.0, 1.0), (f64::NAN, 1.0), (2.0, 3.0)];
        let series = vec![Series { name: "<script>".into(), points }];
        let svg = Chart { title: "t".into(), x: axis(), y: axis(), series }.svg();
        assert!(svg.contains("&lt;script&gt;") && svg.contains("a&amp;b") && !svg.contains("NaN"));
        assert_eq!(svg.matches("<circle").count(), 1);
    }
}
