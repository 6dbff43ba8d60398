//! The operators `&`, `|` and `!` on filters. They only record an expression, as a flat list of steps in postfix order.
//! The module `binding` evaluates it when the filter is first used.

use std::ops::{BitAnd, BitOr, Not};

use super::{Filter, Rule};

/// The most steps in an expression. Without a limit, a filter that is combined with itself again and again would double
/// in size each time.
const MOST_STEPS: usize = 1 << 16;

/// One step of a postfix expression: an operand to push on a stack, or an operator to apply to the top of the stack.
#[derive(Clone)]
pub(super) enum Step {
    Operand(Filter),
    Not,
    And,
    Or,
}

impl Step {
    pub fn operand(&self) -> Option<&Filter> {
        if let Self::Operand(filter) = self { Some(filter) } else { None }
    }
}

impl Filter {
    /// Returns this filter as a postfix expression. A filter that is no combination is a single operand.
    pub(super) fn steps(&self) -> impl Iterator<Item = Step> {
        let (steps, itself) = match &self.0.rule {
            Rule::Steps(steps) => (&steps[..], None),
            _ => (&[][..], Some(Step::Operand(self.clone()))),
        };
        steps.iter().cloned().chain(itself)
    }

    /// Applies `operator` to the `operands`. An operator cannot return an error, so an invalid combination gives a
    /// filter with `Rule::Refused`, which fails when it is used.
    fn combine(operands: &[&Self], operator: Step) -> Self {
        if let Some(&refused) = operands.iter().find(|operand| operand.check().is_err()) {
            return refused.clone();
        }
        let owner = operands[0].0.owner;
        let steps = Vec::from_iter(operands.iter().flat_map(|operand| operand.steps()).chain([operator]));
        let rule = if operands.iter().any(|operand| operand.0.owner != owner) {
            Rule::Refused("filters of different indexes cannot be combined")
        } else if steps.len() > MOST_STEPS {
            Rule::Refused("the filter combines too many others; make one of all their keys")
        } else {
            Rule::Steps(steps)
        };
        Self::new(owner, rule)
    }
}

impl Not for &Filter {
    type Output = Filter;

    fn not(self) -> Filter {
        Filter::combine(&[self], Step::Not)
    }
}

impl Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        !&self
    }
}

macro_rules! binary {
    ($trait:ident, $method:ident, $step:expr, $($left:ty, $right:ty);*) => {$(
        impl $trait<$right> for $left {
            type Output = Filter;

            fn $method(self, other: $right) -> Filter {
                Filter::combine(&[&self, &other], $step)
            }
        }
    )*};
}

binary!(BitAnd, bitand, Step::And, Filter, Filter; Filter, &Filter; &Filter, Filter; &Filter, &Filter);
binary!(BitOr, bitor, Step::Or, Filter, Filter; Filter, &Filter; &Filter, Filter; &Filter, &Filter);
