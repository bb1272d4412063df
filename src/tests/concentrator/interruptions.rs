//! A DNP3 source that is interrupted part way through a control, a confirm or a round of polls.

use super::ied::{Ied, SEVEN};
use super::*;

#[test]
fn a_control_whose_link_reset_is_unanswered_fails_unsent() {
    for link in ["reset: true", "confirm: always"] {
        let output = "binary_outputs: [{ index: 0, from: { source: ied } }]";
        let mut ied = Ied::with(SEVEN);
        let (rig, mut master) = ied.start(&format!("poll: 1h, link: {{ {link} }}"), output);
        // It takes a new connection, and then hears nothing on it.
        ied.run(&rig, 300);
        ied.wire.stream = None;
        ied.is_deaf = true;
        ied.run(&rig, 200);
        master.send(&format!("05 {}", crob(0, 3, 1, 0, 0)));
        ied.run(&rig, 700);
        assert_eq!(
            master.receive().statuses(),
            [Status::DOWNSTREAM_FAIL],
            "{link}"
        );
        ied.is_deaf = false;
        ied.run(&rig, 2000);
        assert_eq!(ied.controls(), [""; 0]);
    }
}
