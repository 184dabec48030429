//! Stands in where there is no native code: without its feature, and on other processors than x86-64.
//! No value of these types exists.

use super::Transfers;
use crate::machine::Machine;
use crate::tape::Tape;
use piazzi_base::error::Result;
use piazzi_base::simd::Isa;

pub enum NativeCode {}

impl NativeCode {
    pub(super) fn assemble(_: &Tape, _: &Transfers, _: Isa) -> Option<Self> {
        None
    }

    pub fn batch(&self, _: &mut Machine, _: usize) -> NativeRun {
        match *self {}
    }
}

pub enum NativeRun {}

impl NativeRun {
    pub fn read(&mut self, _: &[f64], _: &[usize]) {}

    pub fn write(&mut self, _: &mut [f64], _: &[usize]) {}

    pub fn run(self, _: &Tape) -> Result<()> {
        match self {}
    }
}
