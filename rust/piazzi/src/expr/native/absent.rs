//! Other processors than x86-64 have no native code, so no value of these types exists.

use super::Transfers;
use crate::error::Result;
use crate::expr::machine::Machine;
use crate::expr::tape::Tape;
use crate::runtime::simd::Isa;

pub(crate) enum NativeCode {}

impl NativeCode {
    pub(super) fn assemble(_: &Tape, _: &Transfers, _: Isa) -> Option<Self> {
        None
    }

    pub fn batch(&self, _: &mut Machine, _: usize) -> NativeRun {
        match *self {}
    }
}

pub(crate) enum NativeRun {}

impl NativeRun {
    pub fn read(&mut self, _: &[f64], _: &[usize]) {}

    pub fn write(&mut self, _: &mut [f64], _: &[usize]) {}

    pub fn run(self, _: &Tape) -> Result<()> {
        match self {}
    }
}
