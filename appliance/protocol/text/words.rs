//! Lines and their words. Only a space parts two words, and a line ends with LF or CR LF.

use crate::cache::command::parse_unsigned;

/// A whole command line at the start of the input.
#[derive(Clone, Copy)]
pub struct Line<'a> {
    /// The line and all that follows it.
    pub input: &'a [u8],
    /// The length of the line with its ending.
    pub bytes: usize,
    pub name: &'a [u8],
    /// The words after the name.
    pub arguments: Words<'a>,
}

impl<'a> Line<'a> {
    /// The line whose LF is at `end`.
    #[inline]
    pub fn new(input: &'a [u8], end: usize) -> Self {
        let mut arguments = Words(without_return(&input[..end]));
        let name = arguments.next().unwrap_or_default();
        Self { input, bytes: end + 1, name, arguments }
    }
}

#[inline]
pub fn without_return(text: &[u8]) -> &[u8] {
    text.strip_suffix(b"\r").unwrap_or(text)
}

/// The words in the text that is left.
#[derive(Clone, Copy)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let text = &self.0[self.0.iter().position(|&byte| byte != b' ')?..];
        let (word, rest) = text.split_at(text.iter().position(|&byte| byte == b' ').unwrap_or(text.len()));
        self.0 = rest;
        Some(word)
    }
}

impl<'a> Words<'a> {
    /// Exactly `N` words and at most one more, and whether the last of them all is `noreply`.
    #[inline]
    pub fn with_noreply<const N: usize>(mut self) -> Option<([&'a [u8]; N], bool)> {
        let mut words: [&[u8]; N] = [b""; N];
        for word in &mut words {
            *word = self.next()?;
        }
        let last = self.next().or(words.last().copied());
        self.next().is_none().then_some((words, last == Some(b"noreply")))
    }
}

/// The length of a store's data. memcached counts it, with its line ending, in 31 bits.
#[inline]
pub fn parse_data_bytes(word: &[u8]) -> Option<usize> {
    parse_unsigned(word).filter(|&bytes| bytes <= i32::MAX as usize - 2)
}
