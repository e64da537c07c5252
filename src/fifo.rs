//! A queue whose first item needs no allocation.

use std::collections::VecDeque;

/// The room that an empty queue keeps, once it has needed any.
const IDLE_ROOM: usize = 4;

/// A connection's queues mostly hold one item, and are cold in the cache when it comes. Keeping that
/// item in place saves a miss for each delivery, and an idle connection the memory.
pub struct Fifo<T> {
    /// `None` only if `rest` is empty.
    first: Option<T>,
    rest: VecDeque<T>,
}

impl<T> Default for Fifo<T> {
    fn default() -> Self {
        Self { first: None, rest: VecDeque::new() }
    }
}

impl<T> Fifo<T> {
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    pub fn len(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.len()
    }

    pub fn front(&self) -> Option<&T> {
        self.first.as_ref()
    }

    pub fn front_mut(&mut self) -> Option<&mut T> {
        self.first.as_mut()
    }

    /// The item, if there is just one.
    pub fn only(&self) -> Option<&T> {
        self.front().filter(|_| self.rest.is_empty())
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.first.iter().chain(&self.rest)
    }

    pub fn push_back(&mut self, item: T) {
        match self.first {
            Some(_) => self.rest.push_back(item),
            None => self.first = Some(item),
        }
    }

    pub fn push_front(&mut self, item: T) {
        if let Some(second) = self.first.replace(item) {
            self.rest.push_front(second);
        }
    }

    pub fn pop_front(&mut self) -> Option<T> {
        let next = self.rest.pop_front();
        if next.is_none() {
            self.rest.shrink_to(IDLE_ROOM);
        }
        std::mem::replace(&mut self.first, next)
    }

    /// For the rare changes that are not at an end.
    pub fn edit<R>(&mut self, change: impl FnOnce(&mut VecDeque<T>) -> R) -> R {
        self.first.take().into_iter().for_each(|first| self.rest.push_front(first));
        let outcome = change(&mut self.rest);
        self.first = self.rest.pop_front();
        outcome
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn behaves_as_a_deque() {
        let (mut fifo, mut model) = (Fifo::default(), VecDeque::new());
        let random = &mut StdRng::seed_from_u64(1);
        for n in 0..2000 {
            match random.random_range(0..6) {
                0 => {
                    fifo.push_back(n);
                    model.push_back(n);
                }
                1 => {
                    fifo.push_front(n);
                    model.push_front(n);
                }
                2 => assert_eq!(fifo.edit(VecDeque::pop_back), model.pop_back()),
                _ => assert_eq!(fifo.pop_front(), model.pop_front()),
            }
            assert!(fifo.iter().eq(&model));
            assert_eq!(fifo.only(), model.front().filter(|_| model.len() == 1));
        }
    }
}
