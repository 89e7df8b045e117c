//! `tagward import` on files and directories, and what it gives when that is checked or installed.

use tagward_testbed::{Run, Site};

use crate::manual;

fn input(name: &str) -> String {
    manual::path("crates/formats/tests/inputs").join(name).display().to_string()
}

fn import(site: &Site, format: &str, arguments: &[&str]) -> Run {
    site.run(&[&["import", format, "--cluster", "dairy", "--namespace", "n", "-o", "p.yaml"], arguments].concat())
}

/// The reason for a write without signing in, by the policy that was last imported.
fn write_reason(site: &Site, scope: &str) -> String {
    site.run(&["check", "--json", "--policy", "p.yaml", "Write", scope]).json()["reason"].as_str().unwrap().to_owned()
}

#[test]
fn an_ignition_gateway_is_read_from_its_directory_or_file_by_file() {
    let site = Site::embedded("");
    import(&site, "ignition", &[&input("ignition-8.3"), "--strict", "--provider", "dairy"]).ok();
    assert_eq!(write_reason(&site, "n/Cheese/Vat1/Stir"), "not_writable");

    let tree = "data/config/resources/core/ignition";
    let write = |path: &str, text: &str| {
        std::fs::create_dir_all(site.path(path).parent().unwrap()).unwrap();
        site.write(path, text);
    };
    let instance = r#"[{"name": "V1", "tagType": "UdtInstance", "typeId": "Valve"}]"#;
    let valve =
        r#"[{"name": "Valve", "tagType": "UdtType", "tags": [{"name": "PV", "readOnly": true}, {"name": "Cmd"}]}]"#;
    write(&format!("{tree}/tag-definition/main/Brine/udts.json"), instance);
    write(&format!("{tree}/tag-definition/main/Cheese/udts.json"), instance);
    write(&format!("{tree}/tag-type-definition/main/udts.json"), valve);
    write(&format!("{tree}/tag-provider/main/config.json"), r#"{"settings": {"readOnly": false}}"#);
    import(&site, "ignition", &["data", "--strict"]).ok();
    assert_eq!(["n/Cheese/V1/PV", "n/Cheese/V1/Cmd"].map(|it| write_reason(&site, it)), ["not_writable", "granted"]);

    let mut alone = site.command(&["import", "ignition", "udts.json", "--cluster", "dairy", "--namespace", "n"]);
    let alone = Run::of(alone.current_dir(site.path(format!("{tree}/tag-definition/main/Brine"))), "");
    assert!(alone.err.contains("warning: the provider has 1 more file that the import does not read"), "{alone:?}");
    site.write("p.yaml", &alone.ok());
    assert_eq!(["n/Brine/V1/PV", "n/Brine/V1/Cmd"].map(|it| write_reason(&site, it)), ["not_writable", "granted"]);

    write("data/config/resources/local/ignition/tag-provider/main/config.json", r#"{"settings": {"readOnly": true}}"#);
    for (directory, expected) in [(tree, "local/ignition/tag-provider/main/config.json"), ("data", "deployment mode")] {
        let refused = import(&site, "ignition", &[directory, "--strict"]);
        assert!(refused.code == 2 && refused.err.contains(expected), "{refused:?}");
    }
}

#[test]
fn the_options_for_tables_and_folders_reach_the_importers() {
    let site = Site::embedded("");
    import(&site, "ignition", &[&input("ignition-subfolder.json"), "--at", "Cheese", "--strict"]).ok();
    site.write("tags.csv", "Name,Classification,Maker\nCheese/Vat1/Stir,ViewOnly,Acme\n");
    import(
        &site,
        "csv",
        &["tags.csv", "--into", "p.yaml", "--add", "--column", "Name=path", "--ignore-column", "Maker"],
    )
    .ok();
    let reasons = ["Dose", "Stir", "Other"].map(|tag| write_reason(&site, &format!("n/Cheese/Vat1/{tag}")));
    assert_eq!(reasons, ["not_writable", "not_writable", "granted"]);
    import(&site, "csv", &[&input("acl.xlsx"), "--strict"]).ok();
    assert!(import(&site, "csv", &[&input("acl.xlsx"), "--sheet", "Gone"]).err.contains("--sheet names `Gone`"));
}

#[test]
fn an_unedited_export_installs_as_nothing_differs() {
    let site = Site::embedded("");
    let replica = site.start();
    site.write("demo.yaml", &manual::read("crates/cli/demo/brewery.yaml"));
    site.run_at(&replica, &["apply", "demo.yaml"]).ok();
    site.write("p.yaml", &site.run_at(&replica, &["export"]).ok());
    site.write("grants.csv", &site.run_at(&replica, &["export", "--format", "csv"]).ok());
    for namespace in [&[][..], &["--namespace", "uns"]] {
        site.run(
            &[&["import", "csv", "grants.csv", "--into", "p.yaml", "-o", "new.yaml", "--strict"], namespace].concat(),
        )
        .ok();
        assert!(site.run_at(&replica, &["apply", "new.yaml"]).ok().starts_with("Nothing differs"));
    }
}
