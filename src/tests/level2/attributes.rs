//! Section 8.23: device attributes.

use crate::tests::prelude::*;

const KEYS: &str = "attributes: { manufacturer: Acme, location: Bay 1 }";

/// Each variation that the outstation lists, and whether it can be written.
fn listed(master: &mut Master) -> Vec<(u8, bool)> {
    let response = master.ask("01 00FF 00 00 00");
    let (head, list) = response.body().split_at(7);
    assert_eq!(head, [0, 255, 0, 0, 0, 254, list.len() as u8]);
    list.chunks(2).map(|pair| (pair[0], pair[1] == 1)).collect()
}

#[test]
fn p8_23_2_1_the_list_names_each_attribute_and_those_that_can_be_written() {
    let list = listed(&mut Rig::with(KEYS).1);
    assert!(list.contains(&(252, false)) && list.contains(&(240, false)));
    assert_eq!(
        list.iter()
            .filter(|(_, writable)| *writable)
            .map(|(n, _)| *n)
            .collect::<Vec<_>>(),
        [245, 246, 247]
    );
}

#[test]
fn p8_23_2_2_a_read_of_all_gives_what_the_list_names() {
    let (_, mut master) = Rig::with(KEYS);
    let each: Vec<u8> = listed(&mut master)
        .iter()
        .flat_map(|(variation, _)| {
            master
                .ask(&format!("01 00{variation:02X} 00 00 00"))
                .body()
                .to_vec()
        })
        .collect();
    assert_eq!(master.ask("01 00FE 00 00 00").body(), each);
    assert_eq!(master.ask("01 00FE 06").body(), each);
}

#[test]
fn p8_23_2_3_one_attribute_is_read_with_its_type_and_length() {
    let (_, mut master) = Rig::with(KEYS);
    assert_eq!(
        master.ask("01 00FC 00 00 00").body(),
        [&bytes("00FC 00 00 00 01 04")[..], b"Acme"].concat()
    );
    assert_eq!(
        master.ask("01 00F0 00 00 00").body(),
        bytes("00F0 00 00 00 02 04 00080000")
    );
    assert_eq!(
        master.ask("01 00EF 00 00 00").body(),
        bytes("00EF 00 00 00 02 04 0A000000")
    );
    assert_eq!(master.ask("01 0005 00 00 00").errors(), Iin::OBJECT_UNKNOWN);
    assert_eq!(
        master.ask("01 00FC 00 01 01").errors(),
        Iin::PARAMETER_ERROR
    );
}

#[test]
fn p8_23_2_4_only_a_writable_attribute_takes_a_write_of_its_own_type() {
    let (_, mut master) = Rig::with(KEYS);
    assert!(master.ask("02 00F5 00 00 00 01 02 4232").is_null());
    assert_eq!(
        master.ask("02 00F5 00 00 00 02 01 07").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(
        master.ask("02 00FC 00 00 00 01 02 4232").errors(),
        Iin::PARAMETER_ERROR
    );
    assert_eq!(
        master.ask("01 00F5 00 00 00").body(),
        bytes("00F5 00 00 00 01 02 4232")
    );
    assert!(master.ask("01 00FC 00 00 00").body().ends_with(b"Acme"));
}
