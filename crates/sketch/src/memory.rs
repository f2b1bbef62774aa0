//! Allocation that the host can account for, and whose failure is an error.
//!
//! Rust aborts the process when a plain `Vec` cannot grow, and in a database server that ends every session.
//! So anything whose size follows the input is allocated through the functions here.

pub use allocator_api2::alloc::{Allocator, Global};
pub use allocator_api2::boxed::Box;
pub use allocator_api2::vec::Vec;

use crate::host;

/// Where long-lived state is allocated.
pub trait Memory: Allocator + Copy {}

impl<A: Allocator + Copy> Memory for A {}

/// Where an encoder puts its output, so that the host need not copy it.
pub trait Buffer: std::ops::DerefMut<Target = [u8]> {
    /// `len` zero bytes.
    fn zeroed(len: usize) -> Self;
}

impl Buffer for std::vec::Vec<u8> {
    fn zeroed(len: usize) -> Self {
        let mut bytes = Self::new();
        if bytes.try_reserve_exact(len).is_err() {
            host::out_of_memory(len);
        }
        bytes.resize(len, 0);
        bytes
    }
}

/// An item in a place of its own.
pub fn boxed<T, A: Memory>(item: T, memory: A) -> Box<T, A> {
    Box::try_new_in(item, memory).unwrap_or_else(|_| host::out_of_memory(size_of::<T>()))
}

/// An empty vector with room for exactly `capacity` items.
pub fn with_capacity<T, A: Memory>(capacity: usize, memory: A) -> Vec<T, A> {
    let mut items = Vec::new_in(memory);
    if items.try_reserve_exact(capacity).is_err() {
        host::out_of_memory(capacity.saturating_mul(size_of::<T>()));
    }
    items
}

/// The same as one of the standard library's, which appends a slice in one copy. It must not outgrow that room.
pub fn scratch<T>(capacity: usize) -> std::vec::Vec<T> {
    let mut items = std::vec::Vec::new();
    if items.try_reserve_exact(capacity).is_err() {
        host::out_of_memory(capacity.saturating_mul(size_of::<T>()));
    }
    items
}

/// `len` default items.
pub fn zeroed<T: Copy + Default, A: Memory>(len: usize, memory: A) -> Vec<T, A> {
    const STRIDE: usize = 256 * host::POLL_EVERY;
    let mut items = with_capacity(len, memory);
    while len - items.len() > STRIDE {
        items.resize(items.len() + STRIDE, T::default());
        host::check_interrupts();
    }
    items.resize(len, T::default());
    items
}

/// So many items, each made from its place. It can be cancelled.
#[inline(always)]
pub fn from_fn<T: Copy + Default, A: Memory>(len: usize, memory: A, item: impl Fn(usize) -> T) -> Vec<T, A> {
    let mut items = zeroed(len, memory);
    for (place, slot) in items.iter_mut().enumerate() {
        host::poll(place);
        *slot = item(place);
    }
    items
}

/// Makes room for `additional` more items, growing geometrically.
#[inline]
pub fn reserve<T, A: Memory>(items: &mut Vec<T, A>, additional: usize) {
    if items.capacity() - items.len() < additional && items.try_reserve(additional).is_err() {
        let wanted = items.len().saturating_add(additional);
        host::out_of_memory(wanted.saturating_mul(size_of::<T>()));
    }
}

/// Appends one item.
#[inline]
pub fn push<T, A: Memory>(items: &mut Vec<T, A>, item: T) {
    reserve(items, 1);
    items.push(item);
}
