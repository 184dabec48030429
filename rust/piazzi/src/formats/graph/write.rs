//! Writes g2o.

use super::dialects::{Style, Subject, TAGS, Tag};
use super::information::upper_triangle;
use super::{Kind, PoseGraph, Vertex};
use crate::formats::output::{save, write_line};
use piazzi_base::error::Result;
use rustc_hash::FxHashMap;
use std::io::{BufWriter, Write};
use std::path::Path;

impl PoseGraph {
    fn tag(&self, subject: Subject, has_offsets: bool) -> &'static Tag {
        let serves = |tag: &&Tag| {
            let takes_offsets = matches!(tag.style, Style::WithOffsets | Style::MaybeWithOffsets);
            tag.subject == subject && tag.space == self.space() && (takes_offsets || !has_offsets)
        };
        TAGS.iter().find(serves).expect("every subject has a tag in both spaces")
    }

    /// Writes the g2o text.
    pub fn write(&self, target: impl Write) -> Result<()> {
        self.validate()?;
        let mut out = BufWriter::new(target);
        for vertex in [Vertex::Pose, Vertex::Landmark] {
            let tag = self.tag(Subject::Vertex(vertex), false).name;
            for (row, id) in self.ids(vertex).iter().enumerate() {
                write_line(
                    &mut out,
                    format_args!("{tag} {id}"),
                    self.vertex(self.number(vertex, row)).iter().copied(),
                )?;
            }
        }
        let identity = self.space().identity();
        let mut offset_ids = FxHashMap::<Vec<u64>, usize>::default();
        for all in Kind::ALL.map(|kind| self.measurements(kind)) {
            let tag = self.tag(Subject::Measurement(all.kind), !all.offsets.is_empty());
            let has_offsets = tag.style == Style::WithOffsets || !all.offsets.is_empty();
            let n = all.space.error_size(all.kind);
            for index in 0..all.len() {
                let mut ids: Vec<String> = all
                    .ends()
                    .map(|(vertex, rows)| self.ids(vertex)[rows[index]].to_string())
                    .collect();
                let offsets = all
                    .offsets(index)
                    .chunks(identity.len())
                    .chain(std::iter::repeat(&identity[..]));
                for offset in offsets.take(if has_offsets { all.kind.num_poses() } else { 0 }) {
                    let next = offset_ids.len();
                    let id =
                        *offset_ids.entry(bytemuck::cast_slice(offset).to_vec()).or_insert(next);
                    if id == next {
                        let tag = self.tag(Subject::Offset, false).name;
                        write_line(&mut out, format_args!("{tag} {id}"), offset.iter().copied())?;
                    }
                    ids.push(id.to_string());
                }
                let entries = upper_triangle(n).map(|(i, j)| all.information(index)[i * n + j]);
                let numbers = all.value(index).iter().copied().chain(entries);
                write_line(&mut out, format_args!("{} {}", tag.name, ids.join(" ")), numbers)?;
            }
        }
        self.fixed_ids.iter().try_for_each(|id| writeln!(out, "FIX {id}"))?;
        Ok(out.flush()?)
    }

    /// Writes a g2o file, all or nothing.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        save(path.as_ref(), |out| self.write(out))
    }
}
