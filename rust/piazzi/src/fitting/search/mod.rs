//! Fits without a starting value.
//!
//! Starts are drawn from the scales of the data ([`draws`]), completed and screened by a linear solve
//! ([`screen`]), and the best of them are minimized. The lowest minima breed further starts
//! ([`explorer`]). At the end, [`twins`] chooses among parameters that give the same curve.

mod draws;
mod explorer;
mod minima;
mod screen;
mod twins;

use super::curve::{CurveModel, Curves};
use super::loading::Setup;
use super::options::FitOptions;
use super::threads::for_each_curve;
use explorer::Explorer;
pub use minima::{LocalMinimum, SearchOptions};
use piazzi_base::dispatch::Dispatcher;
use piazzi_base::error::{Error, Result, require};
use piazzi_base::memory::reserve;

/// For each curve, the distinct minima that many starts lead to, best first. Start a fit at the first.
///
/// `curves.start` has the values of the fixed parameters. The list is empty if the data are unusable or
/// no start could be evaluated. An error of the model counts as a point that cannot be evaluated.
///
/// ```
/// use piazzi::{CurveModel, Curves, FitOptions, Real, SearchOptions};
///
/// let wave = CurveModel::pointwise(1, 2, |t, p| Ok(p[0] * (p[1] * t[0]).sin()))?;
/// let t: Vec<f64> = (0..100).map(|k| 1e-6 * f64::from(k)).collect();
/// let y: Vec<f64> = t.iter().map(|t| 3.0 * (4e5 * t).sin()).collect();
/// let curve = Curves::new(100, &t, &y, &[1.0, 1.0]);
/// let minima = piazzi::search_minima(&wave, &curve, &FitOptions::default(), &SearchOptions::default())?;
/// assert!((minima[0][0].parameters[1] / 4e5 - 1.0).abs() < 1e-6);
/// # Ok::<(), piazzi::Error>(())
/// ```
pub fn search_minima(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    search: &SearchOptions,
) -> Result<Vec<Vec<LocalMinimum>>> {
    search_minima_with_callback(model, curves, options, search, |_| Ok(()))
}

/// As [`search_minima`], calling `callback` often on this thread with the number of curves finished. An
/// error from it stops the work.
pub fn search_minima_with_callback(
    model: &CurveModel,
    curves: &Curves,
    options: &FitOptions,
    search: &SearchOptions,
    callback: impl Fn(usize) -> Result<()> + Sync,
) -> Result<Vec<Vec<LocalMinimum>>> {
    require!(search.num_starts != Some(0), "starts must be at least 1");
    require!(
        options.shared.is_empty(),
        "starts cannot be combined with shared; fit each curve with starts, and pass the results as p0"
    );
    let setup = Setup::new(model, curves, options)?;
    let mut minima = Vec::new();
    reserve(&mut minima, setup.num_curves, "the minima")?;
    minima.resize(setup.num_curves, Vec::new());
    let dispatcher = Dispatcher::new(&callback);
    for_each_curve(&setup, curves, &dispatcher, minima.iter_mut(), |worker, index, own| {
        let curve = curves.member(model, index);
        match Explorer::run(&setup, worker, curve, search, &|| dispatcher.check_in(0)) {
            Err(Error::InvalidArgument(_)) => {}
            found => *own = found?,
        }
        Ok(())
    });
    dispatcher.finish().map(|()| minima)
}
