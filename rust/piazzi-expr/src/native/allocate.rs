//! Assigns vector registers to the values of a loop. When none is free, the value whose next use is
//! farthest goes to memory (Belady, 1966).

use super::lower::{Arithmetic, Loop, Operation, Place, Step, Value};
use super::x86::{Emitted, Emitter, Location, Vector};

const NEVER: u32 = u32::MAX;

struct Allocator<'a> {
    assembler: &'a mut Emitter,
    /// By register.
    holders: Vec<Option<Value>>,
    /// By value: its register, a copy in memory, and the next step that needs it.
    registers: Vec<Option<Vector>>,
    places: Vec<Option<Place>>,
    next_uses: Vec<u32>,
    free_spills: Vec<u32>,
    num_spills: u32,
}

/// Emits the steps of a loop. Returns the number of vectors of scratch memory that they need.
pub(super) fn emit_steps(code: Loop, assembler: &mut Emitter) -> Emitted<usize> {
    let Loop { steps, places } = code;
    let mut next_uses = vec![NEVER; places.len()];
    // For each step, the uses of its operands that follow it.
    let mut later_uses = vec![[NEVER; 4]; steps.len()];
    for (position, step) in steps.iter().enumerate().rev() {
        for (later, &operand) in later_uses[position].iter_mut().zip(step.operands()) {
            *later = next_uses[operand as usize];
        }
        step.operands().iter().for_each(|&operand| next_uses[operand as usize] = position as u32);
    }
    let mut allocator = Allocator {
        holders: vec![None; assembler.num_vectors()],
        assembler,
        registers: vec![None; places.len()],
        places,
        next_uses,
        free_spills: Vec::new(),
        num_spills: 0,
    };
    for (step, later_uses) in steps.iter().zip(later_uses) {
        allocator.emit(step, later_uses)?;
    }
    Ok(allocator.num_spills as usize)
}

impl Allocator<'_> {
    fn emit(&mut self, step: &Step, later_uses: [u32; 4]) -> Emitted<()> {
        let values = step.operands();
        for (&value, later) in values.iter().zip(later_uses) {
            self.next_uses[value as usize] = later;
        }
        // Only the second operand can be read straight from memory.
        let mut order = [0, 1, 2, 3];
        let commutes = matches!(
            step.operation,
            Operation::Fused(_) | Operation::Arithmetic(Arithmetic::Add | Arithmetic::Mul)
        );
        if commutes && self.place_to_read(values[0]).is_some() {
            order.swap(0, 1);
        }
        let mut operands = [Location::Vector(0); 4];
        for position in 0..values.len() {
            let value = values[order[position]];
            operands[position] = match self.place_to_read(value).filter(|_| position == 1) {
                Some(place) => Location::Memory(place),
                None => Location::Vector(self.load(value, values)?),
            };
        }

        // Taking over the register of an operand that dies saves a copy in a fused instruction.
        let is_dead = |value: &&Value| self.next_uses[**value as usize] == NEVER;
        let inherited =
            values.iter().rev().filter(is_dead).find_map(|&value| self.registers[value as usize]);
        let has_result = !matches!(step.operation, Operation::Write(_) | Operation::Store(_));
        let target = match inherited {
            None if has_result => self.vacate(values)?,
            _ => inherited.unwrap_or_default(),
        };
        self.assembler.step(step.operation, target, operands)?;

        if let Operation::Store(place) = step.operation {
            self.places[values[0] as usize].get_or_insert(place);
        }
        values.iter().for_each(|&value| self.release_if_dead(value));
        if has_result {
            self.assign(step.result, target);
            self.release_if_dead(step.result);
        }
        Ok(())
    }

    /// Where a value is, if loading it into a register first would gain nothing.
    fn place_to_read(&self, value: Value) -> Option<Place> {
        let value = value as usize;
        let place = self.places[value].filter(|_| self.registers[value].is_none())?;
        (self.next_uses[value] == NEVER || matches!(place, Place::Constant(_))).then_some(place)
    }

    fn assign(&mut self, value: Value, register: Vector) {
        self.holders[register] = Some(value);
        self.registers[value as usize] = Some(register);
    }

    fn load(&mut self, value: Value, needed: &[Value]) -> Emitted<Vector> {
        if let Some(register) = self.registers[value as usize] {
            return Ok(register);
        }
        let register = self.vacate(needed)?;
        let place = self.places[value as usize].expect("a value is in a register or in memory");
        self.assembler.copy(register, Location::Memory(place))?;
        self.assign(value, register);
        Ok(register)
    }

    /// A free register. None of the values that are `needed` loses its own.
    fn vacate(&mut self, needed: &[Value]) -> Emitted<Vector> {
        if let Some(free) = self.holders.iter().position(Option::is_none) {
            return Ok(free);
        }
        let candidates = self.holders.iter().flatten().filter(|value| !needed.contains(value));
        let evicted = candidates.max_by_key(|&&value| self.next_uses[value as usize]);
        let evicted = *evicted.expect("there are more registers than operands") as usize;
        let register = self.registers[evicted].take().expect("it holds a register");
        self.holders[register] = None;
        if self.places[evicted].is_none() {
            let spill = self.free_spills.pop().unwrap_or(self.num_spills);
            self.num_spills = self.num_spills.max(spill + 1);
            self.places[evicted] = Some(Place::Spill(spill));
            self.assembler.store(Place::Spill(spill), register)?;
        }
        Ok(register)
    }

    fn release_if_dead(&mut self, value: Value) {
        let value = value as usize;
        if self.next_uses[value] != NEVER {
            return;
        }
        if let Some(register) = self.registers[value].take() {
            self.holders[register] = None;
        }
        if let Some(Place::Spill(spill)) = self.places[value].take() {
            self.free_spills.push(spill);
        }
    }
}
