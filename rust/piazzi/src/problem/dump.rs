//! Writes out the linear problem of an iteration: `min ‖A x - b‖² + ‖diag(D) x‖²`, whose solution
//! is the negative of the step.

use crate::minimize::{DumpFormatType, SolverOptions};
use piazzi_base::error::Result;
use piazzi_linear::System;
use std::fs::File;
use std::io::{self, BufWriter, Write};

pub(super) fn dump(
    options: &SolverOptions,
    iteration: usize,
    system: &System,
    solution: &[f64],
) -> Result<()> {
    let name = format!("piazzi_iteration_{iteration:03}");
    let directory =
        options.trust_region_problem_dump_directory.clone().unwrap_or_else(std::env::temp_dir);
    let to_console = options.trust_region_problem_dump_format_type == DumpFormatType::Console;
    let open = |suffix: &str| -> io::Result<BufWriter<Box<dyn Write>>> {
        if to_console {
            writeln!(io::stderr(), "{name}{suffix}")?;
            return Ok(BufWriter::new(Box::new(io::stderr())));
        }
        let path = directory.join(format!("{name}{suffix}"));
        let named = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!(
                    "trust_region_problem_dump_directory: cannot write {}: {error}",
                    path.display()
                ),
            )
        };
        Ok(BufWriter::new(Box::new(File::create(&path).map_err(named)?)))
    };

    let mut out = open("_A.txt")?;
    let mut written = Ok(());
    system.jacobian.for_entries(|row, column, value| {
        if written.is_ok() {
            written = writeln!(out, "{row} {column} {value:e}");
        }
    })?;
    written.and_then(|()| out.flush())?;
    let mut right_side = system.residuals.to_vec();
    if let Some(shift) = system.problem.shift {
        system.jacobian.add_product(shift, &mut right_side)?;
    }
    let diagonal: Vec<f64> = system.problem.damping.iter().map(|damping| damping.sqrt()).collect();
    for (suffix, vector) in
        [("_b.txt", &right_side[..]), ("_D.txt", &diagonal), ("_x.txt", solution)]
    {
        let mut out = open(suffix)?;
        vector.iter().try_for_each(|value| writeln!(out, "{value:e}"))?;
        out.flush()?;
    }
    if !to_console {
        let mut out = open(".m")?;
        writeln!(out, "function problem = {name}()")?;
        writeln!(out, "  base = mfilename('fullpath');")?;
        writeln!(out, "  entries = load([base '_A.txt']);")?;
        writeln!(
            out,
            "  problem.A = sparse(entries(:, 1) + 1, entries(:, 2) + 1, entries(:, 3), {}, {});",
            right_side.len(),
            solution.len()
        )?;
        ["b", "D", "x"]
            .iter()
            .try_for_each(|part| writeln!(out, "  problem.{part} = load([base '_{part}.txt']);"))?;
        writeln!(out, "end")?;
        out.flush()?;
    }
    Ok(())
}
