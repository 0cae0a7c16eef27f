// SPDX-License-Identifier: GPL-2.0-only

//! Frames: from a message to bytes and back.

use core::ops::Deref;

use super::field::Reader;
use super::Message;
use crate::limits::{MAX_HEAD_BYTES, MAX_PAYLOAD_BYTES, PROTOCOL_VERSION};
use crate::Fault;

/// The first byte of every frame, in every version.
pub const MAGIC: u8 = 0xcd;
/// The bytes in a [`FrameHeader`].
pub const HEADER_BYTES: usize = 8;

/// The start of a frame: magic, version, kind, length of the fields, length of the payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    /// Which message follows.
    pub kind: u8,
    /// The length of its fields.
    pub field_bytes: usize,
    /// The length of its payload.
    pub payload_bytes: usize,
}

impl FrameHeader {
    /// Checks the magic, the version and both lengths.
    pub fn decode(bytes: [u8; HEADER_BYTES]) -> Result<Self, Fault> {
        let [magic, version, kind, field_bytes, payload_bytes @ ..] = bytes;
        if magic != MAGIC {
            return Err(Fault::BadFrame);
        }
        if version != PROTOCOL_VERSION {
            return Err(Fault::Version(version));
        }
        let header = Self {
            kind,
            field_bytes: field_bytes.into(),
            payload_bytes: u32::from_le_bytes(payload_bytes) as usize,
        };
        if header.head_bytes() > MAX_HEAD_BYTES || header.payload_bytes > MAX_PAYLOAD_BYTES {
            return Err(Fault::BadFrame);
        }
        Ok(header)
    }

    /// The length of the frame without its payload.
    pub fn head_bytes(self) -> usize {
        HEADER_BYTES + self.field_bytes
    }
}

/// An encoded frame without its payload.
pub struct Head {
    bytes: [u8; MAX_HEAD_BYTES],
    len: usize,
}

impl Head {
    /// Encodes `message`. Each type of message gets a copy that is a few stores.
    #[inline(never)]
    pub fn of(message: impl Into<Message>) -> Self {
        let message = message.into();
        let mut head = Self {
            bytes: [0; MAX_HEAD_BYTES],
            len: 0,
        };
        head.push(&[MAGIC, PROTOCOL_VERSION, message.kind(), 0]);
        head.push(&(message.payload_bytes().unwrap_or(0) as u32).to_le_bytes());
        message.put_fields(&mut head);
        head.bytes[3] = (head.len - HEADER_BYTES) as u8;
        head
    }

    /// Appends `bytes`. The build fails unless every message fits.
    #[inline]
    pub(super) fn push(&mut self, bytes: &[u8]) {
        if let Some(room) = self.bytes.get_mut(self.len..self.len + bytes.len()) {
            room.copy_from_slice(bytes);
            self.len += bytes.len();
        }
    }
}

impl Deref for Head {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }
}

impl Message {
    /// Decodes the message at the start of `frame`, and ignores the bytes after it.
    pub fn parse(frame: &[u8]) -> Result<Self, Fault> {
        let header = FrameHeader::decode(*frame.first_chunk().ok_or(Fault::Truncated)?)?;
        let fields = frame.get(HEADER_BYTES..header.head_bytes());
        Self::decode(header, fields.ok_or(Fault::Truncated)?)
    }

    /// Decodes the `fields` that follow `header`. Each message has exactly one encoding.
    pub fn decode(header: FrameHeader, fields: &[u8]) -> Result<Self, Fault> {
        let mut reader = Reader(fields);
        Self::get_fields(header.kind, &mut reader)
            .filter(|_| reader.0.is_empty())
            .filter(|message| message.payload_bytes() == Some(header.payload_bytes))
            .ok_or(Fault::BadFrame)
    }
}

/// Declares a struct for each message, the enum of them all, and their encoding.
macro_rules! messages {
    ($(
        $(#[$doc:meta])*
        $kind:literal => $name:ident { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }
    )*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            pub struct $name { $($(#[$field_doc])* pub $field: $type,)* }

            const _: () = assert!(HEADER_BYTES $(+ <$type as field::Field>::MAX_BYTES)* <= MAX_HEAD_BYTES);

            impl From<$name> for Message {
                #[inline]
                fn from(message: $name) -> Self {
                    Self::$name(message)
                }
            }
        )*

        /// Any message.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub enum Message { $($name($name),)* }

        impl Message {
            /// The number that stands for the message's type.
            #[inline(always)]
            pub fn kind(&self) -> u8 {
                match self { $(Self::$name(_) => $kind,)* }
            }

            #[inline(always)]
            fn put_fields(&self, head: &mut Head) {
                match self {
                    $(Self::$name($name { $($field,)* }) => { $(field::Field::put($field, head);)* })*
                }
            }

            fn get_fields(kind: u8, reader: &mut field::Reader<'_>) -> Option<Self> {
                match kind {
                    $($kind => Some(Self::$name($name { $($field: reader.get()?,)* })),)*
                    _ => None,
                }
            }
        }
    };
}

pub(super) use messages;
