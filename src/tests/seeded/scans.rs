//! An engineer at the sources' pages, who takes them off scan, puts them back, and asks for polls.

use tokio::sync::oneshot;

use super::Millis;
use super::scene::Scene;
use super::site::DEVICES;
use crate::actors::line::LineInput;
use crate::tests::rig::Rig;

#[derive(Default)]
pub struct Scans {
    /// For each source that is off scan, when it is put back.
    returns: [Option<Millis>; DEVICES.len()],
}

impl Scans {
    pub fn take_off(&mut self, scene: &mut Scene, rig: &Rig, device: usize, until: Millis) {
        note!(
            scene.now(),
            "{} is off scan until {until}",
            DEVICES[device].name
        );
        self.returns[device] = Some(until);
        switch(rig, device, true);
        scene.model.take_off_scan(device);
    }

    /// A host that has ended starts again with every source on scan.
    pub fn step(&mut self, scene: &mut Scene, rig: Option<&Rig>) {
        for (device, returns) in self.returns.iter_mut().enumerate() {
            let Some(due) = *returns else { continue };
            scene.model.trouble_device(device);
            if rig.is_some() && scene.now() < due {
                continue;
            }
            note!(scene.now(), "{} is back on scan", DEVICES[device].name);
            *returns = None;
            scene.model.put_on_scan(device);
            if let Some(rig) = rig {
                switch(rig, device, false);
            }
        }
    }

    pub fn mend(&mut self) {
        for due in self.returns.iter_mut().flatten() {
            *due = 0;
        }
    }
}

pub fn poll_now(rig: &Rig, device: usize) {
    let name = DEVICES[device].name;
    let fleet = rig.shared.fleet();
    let sent = fleet.sources[name]
        .line
        .send(LineInput::PollNow(name.into()));
    assert!(sent.is_ok(), "the line of {name} has ended");
}

/// The line of a host that is stopping may have ended.
fn switch(rig: &Rig, device: usize, is_off: bool) {
    if let Some(source) = rig.shared.fleet().sources.get(DEVICES[device].name) {
        source.stats.off_scan.set(is_off.into());
        let _ = source.line.send(LineInput::Rescan(oneshot::channel().0));
    }
}
