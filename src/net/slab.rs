//! Values under small numbers that are used again.

pub(crate) struct Slab<T> {
    slots: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Slab { slots: Vec::new(), free: Vec::new() }
    }
}

impl<T> Slab<T> {
    pub fn insert(&mut self, value: T) -> usize {
        let key = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[key] = Some(value);
        key
    }

    pub fn count(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    #[inline]
    pub fn get(&mut self, key: usize) -> Option<&mut T> {
        self.slots.get_mut(key)?.as_mut()
    }

    /// The value of a key that the caller knows to be in use.
    #[inline]
    pub fn live(&mut self, key: usize) -> &mut T {
        self.get(key).expect("the key is in use")
    }

    pub fn remove(&mut self, key: usize) -> T {
        self.free.push(key);
        self.slots[key].take().expect("the key is in use")
    }
}
