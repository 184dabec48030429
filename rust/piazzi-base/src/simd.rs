//! Run-time choice of vector instructions.
//!
//! Kernels are plain Rust over fixed-size arrays. [`simd!`] compiles a kernel once for each
//! instruction set and calls the best copy that the processor supports.

use std::sync::atomic::{AtomicU8, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum IsaLevel {
    Baseline = 1,
    Avx2 = 2,
    Avx512 = 3,
}

/// Proof that this processor has an instruction set.
///
/// A wide one is made only by detection, or inside a function that is compiled for it. Inside [`simd!`] it is
/// a constant, so branching on it is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Isa(IsaLevel);

impl Isa {
    /// What every processor of this architecture has.
    pub const BASELINE: Self = Self(IsaLevel::Baseline);

    /// The best one available, capped by the environment variable `PIAZZI_SIMD`.
    #[inline]
    pub fn current() -> Self {
        static CHOSEN: AtomicU8 = AtomicU8::new(0);
        Self(match CHOSEN.load(Ordering::Relaxed) {
            1 => IsaLevel::Baseline,
            2 => IsaLevel::Avx2,
            3 => IsaLevel::Avx512,
            _ => Self::choose(&CHOSEN),
        })
    }

    /// The current one and all narrower ones.
    pub fn available() -> impl Iterator<Item = Self> {
        let levels = [IsaLevel::Baseline, IsaLevel::Avx2, IsaLevel::Avx512];
        levels.into_iter().filter(|&level| level <= Self::current().0).map(Self)
    }

    /// # Safety
    /// The processor must have these features. The compiler knows that inside a function that enables them.
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma,bmi1,popcnt")]
    #[inline]
    pub fn avx2() -> Self {
        Self(IsaLevel::Avx2)
    }

    /// # Safety
    /// As for [`Isa::avx2`].
    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,fma,bmi1,popcnt,avx512f,avx512vl,avx512dq")]
    #[inline]
    pub fn avx512() -> Self {
        Self(IsaLevel::Avx512)
    }

    #[inline(always)]
    pub fn has_avx2(self) -> bool {
        !matches!(self.0, IsaLevel::Baseline)
    }

    #[inline(always)]
    pub fn has_avx512(self) -> bool {
        matches!(self.0, IsaLevel::Avx512)
    }

    #[cold]
    fn choose(chosen: &AtomicU8) -> IsaLevel {
        let level = Self::detect().min(Self::cap());
        chosen.store(level as u8, Ordering::Relaxed);
        level
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            IsaLevel::Baseline => "baseline",
            IsaLevel::Avx2 => "avx2",
            IsaLevel::Avx512 => "avx512",
        }
    }

    fn cap() -> IsaLevel {
        let wanted = std::env::var("PIAZZI_SIMD").unwrap_or_default();
        let named = |&level: &IsaLevel| wanted.eq_ignore_ascii_case(Self(level).name());
        [IsaLevel::Baseline, IsaLevel::Avx2].into_iter().find(named).unwrap_or(IsaLevel::Avx512)
    }

    fn detect() -> IsaLevel {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("popcnt")
        {
            let wide = is_x86_feature_detected!("avx512f")
                && is_x86_feature_detected!("avx512vl")
                && is_x86_feature_detected!("avx512dq");
            // SAFETY: the processor has just reported these instructions.
            let wide = wide && unsafe { wide_operations_are_right() };
            return if wide { IsaLevel::Avx512 } else { IsaLevel::Avx2 };
        }
        IsaLevel::Baseline
    }

    /// Whether a multiply-add is one instruction.
    #[inline(always)]
    pub fn fuses(self) -> bool {
        self.has_avx2() || cfg!(target_arch = "aarch64")
    }

    /// `a * b + c`, fused where the hardware does that.
    #[inline(always)]
    pub fn fma(self, a: f64, b: f64, c: f64) -> f64 {
        if self.fuses() { a.mul_add(b, c) } else { a * b + c }
    }

    /// [`Isa::fma`] on whole strips. With several sums in one loop, compilers may pair up the wrong
    /// lanes of the plain form.
    #[inline(always)]
    pub fn fma_strip(self, a: Strip, b: Strip, mut c: Strip) -> Strip {
        #[cfg(target_arch = "x86_64")]
        {
            use bytemuck::cast;
            use std::arch::x86_64::{__m256d, _mm256_fmadd_pd, _mm512_fmadd_pd};
            if self.has_avx512() {
                // SAFETY: the `Isa` proves that the instructions exist.
                return cast(unsafe { _mm512_fmadd_pd(cast(a), cast(b), cast(c)) });
            }
            if self.has_avx2() {
                let (a, b, c): ([__m256d; 2], [__m256d; 2], [__m256d; 2]) =
                    (cast(a), cast(b), cast(c));
                // SAFETY: as above.
                return cast(unsafe {
                    [_mm256_fmadd_pd(a[0], b[0], c[0]), _mm256_fmadd_pd(a[1], b[1], c[1])]
                });
            }
        }
        for lane in 0..8 {
            c[lane] = self.fma(a[lane], b[lane], c[lane]);
        }
        c
    }

    /// The same on any number of lanes.
    #[inline(always)]
    pub fn fma_lanes<const N: usize>(self, a: [f64; N], b: [f64; N], mut c: [f64; N]) -> [f64; N] {
        let mut done = 0;
        if let (Some(a), Some(b), Some(c)) = (a.first_chunk(), b.first_chunk(), c.first_chunk_mut())
        {
            *c = self.fma_strip(*a, *b, *c);
            done = 8;
        }
        #[cfg(target_arch = "x86_64")]
        if self.has_avx2()
            && let (Some(a), Some(b), Some(c)) = (
                a[done..].first_chunk::<4>(),
                b[done..].first_chunk::<4>(),
                c[done..].first_chunk_mut::<4>(),
            )
        {
            use bytemuck::cast;
            // SAFETY: the `Isa` proves that the instructions exist.
            *c = cast(unsafe { std::arch::x86_64::_mm256_fmadd_pd(cast(*a), cast(*b), cast(*c)) });
            done += 4;
        }
        for lane in done..N {
            c[lane] = self.fma(a[lane], b[lane], c[lane]);
        }
        c
    }
}

/// Runs a block of code with the best instruction set. All that it calls in its hot loops must be
/// `#[inline(always)]`: what is not inlined is compiled for the baseline only.
///
/// Each use defines its own entry points. The compiler puts a generic function's copies into the unit of
/// the module that defines it, so shared ones would have every kernel compiled on one thread.
#[doc(hidden)]
#[macro_export]
macro_rules! __simd {
    (|$isa:pat_param| $body:expr) => {{
        use $crate::simd::Isa as Set;
        #[inline(never)]
        fn baseline<R>(kernel: impl FnOnce(Set) -> R) -> R {
            kernel(Set::BASELINE)
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,fma,bmi1,popcnt")]
        fn avx2<R>(kernel: impl FnOnce(Set) -> R) -> R {
            kernel(Set::avx2())
        }
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2,fma,bmi1,popcnt,avx512f,avx512vl,avx512dq")]
        fn avx512<R>(kernel: impl FnOnce(Set) -> R) -> R {
            kernel(Set::avx512())
        }
        #[inline(always)]
        fn dispatch<R>(kernel: impl FnOnce(Set) -> R) -> R {
            match Set::current() {
                #[cfg(target_arch = "x86_64")]
                // SAFETY: the `Isa` proves that the instructions exist.
                isa if isa.has_avx512() => unsafe { avx512(kernel) },
                #[cfg(target_arch = "x86_64")]
                // SAFETY: as above.
                isa if isa.has_avx2() => unsafe { avx2(kernel) },
                _ => baseline(kernel),
            }
        }
        dispatch(
            #[inline(always)]
            |$isa| $body,
        )
    }};
}
pub use __simd as simd;

/// Eight values, which each instruction set handles as one, two or four vectors.
pub type Strip = [f64; 8];

/// Up to eight values, padded with zeros.
#[inline(always)]
pub fn load_partial(_isa: Isa, source: &[f64]) -> Strip {
    if let Some(whole) = source.first_chunk() {
        return *whole;
    }
    #[cfg(target_arch = "x86_64")]
    if _isa.has_avx512() {
        // SAFETY: the `Isa` proves that the instructions exist; the mask covers `source`.
        return bytemuck::cast(unsafe {
            std::arch::x86_64::_mm512_maskz_loadu_pd((1 << source.len()) - 1, source.as_ptr())
        });
    }
    let mut strip = [0.0; 8];
    for lane in 0..8 {
        strip[lane] = source.get(lane).copied().unwrap_or(0.0);
    }
    strip
}

/// Fills `target`, which has at most eight places.
#[inline(always)]
pub fn store_partial(_isa: Isa, target: &mut [f64], strip: Strip) {
    if let Some(whole) = target.first_chunk_mut() {
        return *whole = strip;
    }
    #[cfg(target_arch = "x86_64")]
    if _isa.has_avx512() {
        // SAFETY: as in `load_partial`.
        return unsafe {
            std::arch::x86_64::_mm512_mask_storeu_pd(
                target.as_mut_ptr(),
                (1 << target.len()) - 1,
                bytemuck::cast(strip),
            )
        };
    }
    for lane in 0..8 {
        if let Some(place) = target.get_mut(lane) {
            *place = strip[lane];
        }
    }
}

/// Swaps rows and columns. Compilers do not find the shuffles by themselves.
#[inline(always)]
pub fn transpose(_isa: Isa, tile: [Strip; 8]) -> [Strip; 8] {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::x86_64::*;
        if _isa.has_avx512() {
            // Three rounds, which exchange single values, pairs, and pairs again.
            let rows: [__m512d; 8] = bytemuck::cast(tile);
            let mut singles = rows;
            let mut pairs = rows;
            let mut columns = rows;
            // SAFETY: the `Isa` proves that the instructions exist.
            unsafe {
                for i in [0, 2, 4, 6] {
                    singles[i] = _mm512_unpacklo_pd(rows[i], rows[i + 1]);
                    singles[i + 1] = _mm512_unpackhi_pd(rows[i], rows[i + 1]);
                }
                for i in [0, 1, 4, 5] {
                    pairs[i] = _mm512_shuffle_f64x2::<0x88>(singles[i], singles[i + 2]);
                    pairs[i + 2] = _mm512_shuffle_f64x2::<0xdd>(singles[i], singles[i + 2]);
                }
                for i in 0..4 {
                    columns[i] = _mm512_shuffle_f64x2::<0x88>(pairs[i], pairs[i + 4]);
                    columns[i + 4] = _mm512_shuffle_f64x2::<0xdd>(pairs[i], pairs[i + 4]);
                }
            }
            return bytemuck::cast(columns);
        }
    }
    let mut halves = [[[0.0; 4]; 8]; 2];
    for row in 0..8 {
        [halves[0][row], halves[1][row]] = bytemuck::cast(tile[row]);
    }
    bytemuck::cast([transpose_quads(_isa, halves[0]), transpose_quads(_isa, halves[1])])
}

/// [`transpose`] for four or eight rows of four values.
#[inline(always)]
pub fn transpose_quads<const N: usize>(_isa: Isa, rows: [[f64; 4]; N]) -> [[f64; N]; 4] {
    let mut columns = [[0.0; N]; 4];
    #[cfg(target_arch = "x86_64")]
    if _isa.has_avx2() {
        use bytemuck::cast;
        use std::arch::x86_64::*;
        if _isa.has_avx512() && N == 8 {
            // SAFETY: the `Isa` proves that the instructions exist.
            unsafe {
                // Each vector gets two rows. Then two rounds exchange single values, and pairs.
                let mut joined = [_mm512_setzero_pd(); 4];
                for (vector, i) in [0, 1, 4, 5].into_iter().enumerate() {
                    let low = _mm512_castpd256_pd512(cast(rows[i]));
                    joined[vector] = _mm512_insertf64x4::<1>(low, cast(rows[i + 2]));
                }
                let even = [
                    _mm512_unpacklo_pd(joined[0], joined[1]),
                    _mm512_unpacklo_pd(joined[2], joined[3]),
                ];
                let odd = [
                    _mm512_unpackhi_pd(joined[0], joined[1]),
                    _mm512_unpackhi_pd(joined[2], joined[3]),
                ];
                for (k, [a, b]) in [even, odd].into_iter().enumerate() {
                    columns[k]
                        .copy_from_slice(&cast::<_, Strip>(_mm512_shuffle_f64x2::<0x88>(a, b)));
                    columns[k + 2]
                        .copy_from_slice(&cast::<_, Strip>(_mm512_shuffle_f64x2::<0xdd>(a, b)));
                }
            }
            return columns;
        }
        for first in (0..N / 4).map(|quad| 4 * quad) {
            let row = |i: usize| -> __m256d { cast(rows[first + i]) };
            // SAFETY: as above.
            let vectors = unsafe {
                let even = [_mm256_unpacklo_pd(row(0), row(1)), _mm256_unpacklo_pd(row(2), row(3))];
                let odd = [_mm256_unpackhi_pd(row(0), row(1)), _mm256_unpackhi_pd(row(2), row(3))];
                [
                    _mm256_permute2f128_pd::<0x20>(even[0], even[1]),
                    _mm256_permute2f128_pd::<0x20>(odd[0], odd[1]),
                    _mm256_permute2f128_pd::<0x31>(even[0], even[1]),
                    _mm256_permute2f128_pd::<0x31>(odd[0], odd[1]),
                ]
            };
            for k in 0..4 {
                columns[k][first..first + 4].copy_from_slice(&cast::<_, [f64; 4]>(vectors[k]));
            }
        }
        return columns;
    }
    for row in 0..N {
        for k in 0..4 {
            columns[k][row] = rows[row][k];
        }
    }
    columns
}

/// Whether each operation that has its own AVX-512 form gives what its plain form gives. Few test machines
/// have those instructions, so this runs before their first use.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,fma,bmi1,popcnt,avx512f,avx512vl,avx512dq")]
fn wide_operations_are_right() -> bool {
    // Small integers, so that fusing changes nothing.
    let tile: [Strip; 8] = std::array::from_fn(|i| std::array::from_fn(|j| (1 + 8 * i + j) as f64));
    let tile = std::hint::black_box(tile);
    let [wide, plain] = [Isa::avx512(), Isa::BASELINE].map(|isa| {
        let partial: [[Strip; 2]; 9] = std::array::from_fn(|len| {
            let mut stored = tile[3];
            store_partial(isa, &mut stored[..len], tile[4]);
            [stored, load_partial(isa, &tile[5][..len])]
        });
        let quads: [[f64; 4]; 8] = bytemuck::cast([tile[0], tile[1], tile[2], tile[3]]);
        (
            transpose(isa, tile),
            transpose_quads(isa, quads),
            isa.fma_strip(tile[0], tile[1], tile[2]),
            partial,
        )
    });
    wide == plain
}

/// The sum of a strip, in an order that does not depend on the instruction set.
#[inline(always)]
pub fn strip_sum(s: Strip) -> f64 {
    ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]))
}

/// Evaluates `$body` with `$n` a compile-time constant if it has one of the listed values, so that
/// the loops over it unroll.
#[doc(hidden)]
#[macro_export]
macro_rules! __specialize {
    ($n:ident in [$($value:literal),+] => $body:expr) => {
        match $n {
            $($value => { let $n: usize = $value; $body })+
            _ => $body,
        }
    };
}
pub use __specialize as specialize;

/// Returns `value`, and keeps the loop around it as written. One whose body is a vector operation
/// already would otherwise be vectorized again across its iterations, with slow gathers.
#[inline(always)]
pub fn opaque<T>(value: T) -> T {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    // SAFETY: the assembly is empty.
    unsafe {
        std::arch::asm!("", options(nomem, nostack, preserves_flags));
    }
    value
}

/// Returns `values`, with their address in a register of its own. The compiler then reads each entry by a plain
/// offset, where it might have used an index or shuffled a vector that it holds, which are both slower.
#[inline(always)]
pub fn pinned<T>(values: &[T]) -> &[T] {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the assembly is empty, so the pointer is still that of `values`.
    unsafe {
        let mut start = values.as_ptr();
        std::arch::asm!("/* {0} */", inout(reg) start, options(readonly, nostack, preserves_flags));
        std::slice::from_raw_parts(start, values.len())
    }
    #[cfg(not(target_arch = "x86_64"))]
    values
}
