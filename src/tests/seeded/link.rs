//! The link layer of a DNP3 device, which may want a reset first and acknowledges what asks for it.

use super::codec::{HOST_ADDRESS, split_link_control};
use super::dnp3_device::Dnp3Device;
use super::habits::Habit;
use super::line::Device;
use super::scene::Scene;
use super::site::{DEVICES, Value};
use crate::tests::master::frame;

// The link control octet.
const FRAME_COUNT: u8 = 0x20;
const FUNCTION: u8 = 0x0F;
const RESET: u8 = 0;
const CONFIRMED_DATA: u8 = 3;
const UNCONFIRMED_DATA: u8 = 4;
const ACKNOWLEDGE: u8 = 0;

pub struct Link {
    id: usize,
    device: Dnp3Device,
    /// The frame count bit of the next confirmed frame; `None` until the link is reset.
    expected: Option<u8>,
}

impl Link {
    pub fn new(scene: &mut Scene, id: usize) -> Self {
        Self {
            id,
            device: Dnp3Device::new(scene, id),
            expected: None,
        }
    }

    fn acknowledgment(&self) -> Vec<u8> {
        frame(ACKNOWLEDGE, HOST_ADDRESS, DEVICES[self.id].address, &[])
    }
}

impl Device for Link {
    fn handle_request(&mut self, scene: &mut Scene, request: &[u8]) -> Option<Vec<u8>> {
        let (control, fragment) = split_link_control(request);
        let function = control & FUNCTION;
        if function == RESET {
            if scene.has(Habit::LinkReset) {
                scene.model.meet(Habit::LinkReset);
            }
            // The host resets a link that has failed it, and with it any confirm that was waiting.
            scene.model.lose_hosts_confirm(self.id);
            self.expected = Some(FRAME_COUNT);
            return Some(self.acknowledgment());
        }
        let is_confirmed = scene.has(Habit::LinkConfirm);
        let data = if is_confirmed {
            CONFIRMED_DATA
        } else {
            UNCONFIRMED_DATA
        };
        assert_eq!(function, data, "the host used the wrong link function");
        if self.expected.is_none() && (is_confirmed || scene.has(Habit::LinkReset)) {
            note!(scene.now(), "its link has not been reset");
            scene.model.lose_message(self.id);
            self.device.miss_request(scene, fragment);
            return None;
        }
        if !is_confirmed {
            return self.device.handle_request(scene, fragment);
        }
        // The host never repeats a frame, so a stale count would cost it a new one.
        let count = control & FRAME_COUNT;
        if self.expected != Some(count) {
            note!(scene.now(), "it takes the frame for a repeat");
            scene.model.check_stale_frame_had_cause(self.id);
            self.device.miss_request(scene, fragment);
            return Some(self.acknowledgment());
        }
        self.expected = Some(count ^ FRAME_COUNT);
        scene.model.meet(Habit::LinkConfirm);
        let response = self.device.handle_request(scene, fragment);
        Some([self.acknowledgment(), response.unwrap_or_default()].concat())
    }

    fn miss_request(&mut self, scene: &mut Scene, request: &[u8]) {
        let (_, fragment) = split_link_control(request);
        if fragment.is_empty() {
            // A confirm that waits behind a reset is lost with it.
            scene.model.lose_hosts_confirm(self.id);
        } else {
            self.device.miss_request(scene, fragment);
        }
    }

    fn is_request(&self, message: &[u8]) -> bool {
        let (_, fragment) = split_link_control(message);
        !fragment.is_empty() && self.device.is_request(fragment)
    }

    fn poll_transmit(&mut self, scene: &mut Scene) -> Option<Vec<u8>> {
        self.device.poll_transmit(scene)
    }

    fn handle_change(&mut self, scene: &mut Scene, value: Value) {
        self.device.handle_change(scene, value);
    }

    fn handle_close(&mut self, scene: &mut Scene) {
        self.device.handle_close(scene);
    }

    fn reboot(&mut self) {
        self.expected = None;
        self.device.reboot();
    }

    fn holds_events(&self) -> bool {
        self.device.holds_events()
    }
}
