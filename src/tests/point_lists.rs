//! What is said of a point list's columns that are not read as they were meant.

const HOST: &str = "channels: [{ name: c, listen: 'tcp://127.0.0.1:0' }]
sources: [{ name: plc, modbus: 'tcp://plc.test' }]
outstations: [{ name: rtu, channel: c, address: 10, masters: [{ address: 1 }], points: list.csv }]";

#[test]
fn a_column_that_is_dropped_or_damaged_is_told_of_with_the_cause() {
    let folder = std::env::temp_dir().join(format!("dnp3-host-columns-{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    for (header, cell, does_load, reason) in [
        ("Interlok", "!ok", false, "did you mean `interlock`?"),
        ("Interlocks", "ok", false, "did you mean `interlock`?"),
        ("Interlocks", "K12", true, "did you mean `interlock`?"),
        ("Calculat", "ok", true, "did you mean `calculate`?"),
        ("Invrt", "yes", true, "did you mean `invert`?"),
        ("Invalids", "65535", true, "did you mean `invalid`?"),
        ("Invert", "WAHR", true, "is not one of true, false"),
        ("Invalid", "-2.14748E+09", false, "has rounded this"),
        ("Invalid", "4.29E+09", false, "has rounded this"),
    ] {
        let list = format!(
            "Type,Index,Name,Source,Holding,Format,{header}\nBI,0,ok,plc,0,,\nBO,0,,plc,1,i32,{cell}\n"
        );
        std::fs::write(folder.join("list.csv"), list).unwrap();
        let plan = crate::config::parse(HOST, "a.yaml", &folder).plan;
        assert_eq!(plan.is_ok(), does_load, "{header} {cell}");
        let problems = plan.map_or_else(|errors| errors, |plan| plan.warnings);
        let told = format!("{problems:?}");
        assert!(told.contains(reason), "{header} {cell}: {told}");
    }
    std::fs::remove_dir_all(&folder).unwrap();
}
