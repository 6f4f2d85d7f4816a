//! Medians, and Markdown tables of them.

use std::fmt;

/// The middle value, or the upper of the two in the middle; NaN if there is none.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

/// `value` to three significant digits, with commas between thousands.
pub fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ if !value.is_finite() => "-".to_owned(),
        _ => {
            let unit = 10_f64.powf(value.log10().floor() - 2.0);
            let mut text = format!("{:.0}", (value / unit).round() * unit);
            (1..text.len().saturating_sub(2)).rev().step_by(3).for_each(|at| text.insert(at, ','));
            text
        }
    }
}

/// A table whose first row is its heading and whose first column holds labels.
#[derive(Debug)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    /// A table with only a heading.
    pub fn new(label: &str, columns: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self(Vec::new());
        table.row(label, columns);
        table
    }

    /// Adds a row, which has a cell for each column.
    pub fn row(&mut self, label: &str, cells: impl IntoIterator<Item = impl ToString>) {
        self.0.push(
            [label.to_owned()]
                .into_iter()
                .chain(cells.into_iter().map(|cell| cell.to_string()))
                .collect(),
        );
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..self.0[0].len()).map(width).collect();
        for (index, row) in self.0.iter().enumerate() {
            write!(f, "| {:1$} |", row[0], widths[0])?;
            row.iter()
                .zip(&widths)
                .skip(1)
                .try_for_each(|(cell, width)| write!(f, " {cell:>width$} |"))?;
            if index == 0 {
                write!(f, "\n|-{:-<1$}-|", "", widths[0])?;
                widths[1..].iter().try_for_each(|width| write!(f, "-{:-<width$}:|", ""))?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_three_digits() {
        let values = [0.054, 14.04, 394.4, 999.7, 39_449.0, 394_400.0, 1_236_000.0, f64::NAN];
        assert_eq!(
            values.map(figure),
            ["0.05", "14.0", "394", "1,000", "39,400", "394,000", "1,240,000", "-"]
        );
    }

    #[test]
    fn the_median_ignores_an_outlier() {
        assert_eq!(median([900.0, 1.0, 2.0]), 2.0);
    }
}
