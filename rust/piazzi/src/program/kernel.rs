//! How the residual blocks of a segment are evaluated.

use super::layout::Layout;
use super::segment::Segment;
use super::traced::TracedKernel;
use crate::modelling::{Group, Schedule};

pub(super) enum Kernel {
    Traced(Box<TracedKernel>),
    /// The cost is called as the chunks are evaluated.
    Called,
    /// The cost is called beforehand, on the calling thread. Each member has a place in that stage.
    Staged {
        stage: usize,
        places: Vec<u32>,
    },
}

/// Members of a group that are evaluated on the calling thread, before the threaded pass.
pub(super) struct Stage {
    pub group: u32,
    pub members: Vec<u32>,
    /// For each argument, whether any member needs its derivative.
    pub wanted: Vec<bool>,
    /// Whether the cost must be called with all these members at once.
    pub is_whole: bool,
}

impl Stage {
    /// Finds or adds the stage for a segment. A vectorized cost has one for all its segments.
    pub fn enlist(
        stages: &mut Vec<Self>,
        group: &Group,
        segment: &Segment,
        layout: &Layout,
    ) -> Kernel {
        if group.cost().schedule() != Schedule::Whole {
            stages.push(Self {
                group: segment.group,
                members: segment.members.clone(),
                wanted: segment.wanted(),
                is_whole: false,
            });
            return Kernel::Staged {
                stage: stages.len() - 1,
                places: (0..segment.members.len() as u32).collect(),
            };
        }
        let stage =
            stages.iter().position(|stage| stage.group == segment.group).unwrap_or_else(|| {
                let selected =
                    layout.rows.iter().find(|(key, _)| layout.is_subset && *key == segment.group);
                let members = selected.map_or_else(
                    || group.members().map(|member| member as u32).collect(),
                    |(_, members)| members.clone(),
                );
                stages.push(Self {
                    group: segment.group,
                    members,
                    wanted: vec![false; segment.roles.len()],
                    is_whole: true,
                });
                stages.len() - 1
            });
        let Self { members, wanted, .. } = &mut stages[stage];
        segment.cell_order.iter().for_each(|&argument| wanted[argument] = true);
        Kernel::Staged {
            stage,
            places: segment
                .members
                .iter()
                .map(|member| members.partition_point(|other| other < member) as u32)
                .collect(),
        }
    }
}
