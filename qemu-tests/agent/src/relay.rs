// SPDX-License-Identifier: GPL-2.0-only

//! Gives each client a channel of its own on the one stream to a guest.

use std::collections::HashMap;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::frame::Message;

struct Relay {
    guest: UnixStream,
    sending: Mutex<()>,
    clients: Mutex<HashMap<u32, Arc<UnixStream>>>,
}

/// Relays between the clients of `listener` and `guest`, until the guest's end closes.
pub fn relay(listener: UnixListener, guest: UnixStream) {
    let relay = Arc::new(Relay {
        guest,
        sending: Mutex::default(),
        clients: Mutex::default(),
    });
    let acceptor = relay.clone();
    thread::spawn(move || {
        for (channel, client) in (0..).zip(listener.incoming().flatten()) {
            let relay = acceptor.clone();
            thread::spawn(move || relay.attend(channel, Arc::new(client)));
        }
    });

    while let Ok((channel, message)) = Message::receive(&relay.guest) {
        if let Some(client) = relay.clients.lock().unwrap().get(&channel) {
            // A client that has gone is noticed by its own thread.
            let _ = message.send(0, &**client);
        }
    }
}

impl Relay {
    fn attend(&self, channel: u32, client: Arc<UnixStream>) {
        let to_guest = |message: Message| {
            let _turn = self.sending.lock().unwrap();
            let _ = message.send(channel, &self.guest);
        };
        self.clients.lock().unwrap().insert(channel, client.clone());
        while let Ok((_, message)) = Message::receive(&*client) {
            to_guest(message);
        }
        self.clients.lock().unwrap().remove(&channel);
        to_guest(Message::Hangup);
    }
}
