//! The files in `tests/inputs`. Each stands for a way in which an import can widen access, or refuse a sound file.

use std::path::PathBuf;

use tagward_core::{Limits, Policy, review};
use tagward_formats::import::Format::{self, Csv, Galaxy, Ignition, Nodeset};
use tagward_formats::import::{Import, ImportBuilder, ImportError, Options, Source};
use tagward_formats::policy;

use crate::imported::{decides, document, fails, run, warns};

pub(crate) fn input(name: &str) -> Vec<u8> {
    std::fs::read(PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/inputs").join(name)).unwrap()
}

fn dairy(format: Format) -> ImportBuilder {
    ImportBuilder::new(format, Options::new("dairy".parse().unwrap(), "n".parse().unwrap()))
}

fn import(builder: ImportBuilder, names: &[&str]) -> Result<Import, ImportError> {
    let files: Vec<_> = names.iter().map(|name| input(name)).collect();
    let sources: Vec<_> = names.iter().zip(&files).map(|(name, bytes)| Source { name, bytes }).collect();
    builder.run(&sources, &|_| ())
}

#[test]
fn a_deny_under_an_ambiguous_heading_denies() {
    for name in ["deny-in-type-column.csv", "deny-in-access-column.csv"] {
        let import = import(dairy(Csv), &[name]).unwrap();
        decides(&import.document, "u+temps Write n/cheese/vat-1 denied\nu+temps Read n/cheese/vat-1 no_grant");
        warns(&import, &[]);
    }
}

#[test]
fn a_machine_is_a_level() {
    let import = import(dairy(Csv), &["unknown-level-column.csv"]).unwrap();
    decides(
        &import.document,
        "u+makers Write n/cheese/line-1/knife/speed granted\nu+makers Write n/cheese/line-1/vat/stir no_grant",
    );
}

#[test]
fn a_grant_with_an_end_date_is_not_made_permanent() {
    fails(import(dairy(Csv), &["grant-with-end-date.csv"]), "the column `Expires` is not understood");
    let on_request = import(dairy(Csv).ignore_column("expires"), &["grant-with-end-date.csv"]).unwrap();
    decides(&on_request.document, "u+temps Write n/cheese granted");
}

#[test]
fn each_deny_finds_its_vat_or_is_an_error() {
    let name = "denies-that-miss.csv";
    let said = import(dairy(Csv), &[name]).unwrap_err().to_string();
    assert!(
        said.starts_with("error: denies-that-miss.csv:5: there are no wildcards") && said.lines().count() == 1,
        "{said}"
    );
    let corrected = String::from_utf8(input(name)).unwrap().replace('*', "");
    decides(
        &run(dairy(Csv), &[(name, &corrected)]).unwrap().document,
        "
        u+makers+temps Write n/cheese/vat-1/stir denied
        u+makers+temps Write n/cheese/vat-2/stir denied
        u+makers+temps Write n/cheese/vat-3/stir denied
        u+makers+temps Write n/cheese/vat-4/stir denied
        u+makers+temps Write n/cheese/vat-5/stir granted",
    );
}

#[test]
fn two_groups_in_a_cell_are_named() {
    let import = import(dairy(Csv), &["two-groups-in-a-cell.csv"]).unwrap();
    warns(&import, &["csv:3: `temps, trainees` is read as one name: if it lists several, give each a row"]);
    decides(&import.document, "u+makers Write n/cheese/vat-1 granted");
}

#[test]
fn a_gateway_gives_paths_by_its_directories_and_its_provider_applies() {
    let tags =
        ["Brine", "Cheese/Vat1", "Cheese/Vat2"].map(|it| format!("ignition-8.3/tag-definition/dairy/{it}/tags.json"));
    let tags = tags.each_ref().map(String::as_str);
    let without_settings = import(dairy(Ignition), &tags).unwrap();
    decides(&without_settings.document, "- Write n/Brine/Dose not_writable\n- Write n/Cheese/Vat2/Stir granted");
    warns(&without_settings, &["`tag-provider/dairy/config.json` is not among the files"]);

    let whole =
        import(dairy(Ignition), &[&tags[..], &["ignition-8.3/tag-provider/dairy/config.json"]].concat()).unwrap();
    decides(
        &whole.document,
        "- Write n/Brine/Dose not_writable\n- Write n/Cheese/Vat1/Stir not_writable\n- Read n/Cheese/Vat2/Stir granted",
    );
    warns(&whole, &[]);
}

#[test]
fn properties_under_usr_count() {
    let import = import(dairy(Ignition), &["ignition-usr.json"]).unwrap();
    decides(&import.document, "- Write n/Salinity not_writable\n- Read n/Salinity granted");
}

#[test]
fn a_subfolder_is_put_where_it_belongs_or_gets_a_warning() {
    let name = ["ignition-subfolder.json"];
    warns(&import(dairy(Ignition), &name).unwrap(), &["its tags are open at their real paths: give --at FOLDER"]);
    let placed = import(dairy(Ignition).at("Cheese".parse().unwrap()), &name).unwrap();
    decides(&placed.document, "- Write n/Cheese/Vat1/Dose not_writable\n- Write n/Cheese/Vat1/Stir granted");
    warns(&placed, &[]);
}

#[test]
fn a_type_that_is_its_own_parent_affects_only_its_instances() {
    let import = import(dairy(Ignition), &["ignition-type-is-own-parent.json"]).unwrap();
    decides(
        &import.document,
        "- Write n/Press1/Force not_writable\n- Read n/Press1/Force granted\n- Write n/Salinity granted",
    );
    warns(&import, &["the type `Press` is broken, so its instances are ViewOnly: it contains or inherits from itself"]);
}

#[test]
fn a_nodeset_default_may_be_a_value() {
    let import = import(dairy(Nodeset), &["nodeset-default-as-value.xml"]).unwrap();
    decides(
        &import.document,
        "u+Operator Read n/Salinity granted\nu+Operator Write n/Salinity no_grant\nu Read n/Salinity no_grant",
    );
    warns(&import, &[]);
}

#[test]
fn a_workbook_reads_as_the_same_table_in_csv() {
    let import = import(dairy(Csv), &["acl.xlsx"]).unwrap();
    decides(&import.document, "u+makers Write n/cheese/vat-1 granted\nu+makers+temps Write n/cheese/vat-1 denied");
    let table = "Group,Path,Allow,Deny\nmakers,cheese,Operator,\ntemps,cheese/vat-1,,Write\n";
    assert_eq!((import.document, import.remarks), (run(dairy(Csv), &[("t", table)]).unwrap().document, vec![]));
}

#[test]
fn a_tick_is_read_in_the_language_of_the_spreadsheet() {
    let decisions = "u+Maker Write n/Cheese/V1/Stir granted\nu+Maker WriteTune n/Cheese/V1/Stir no_grant";
    decides(&import(dairy(Galaxy), &["galaxy-dump.csv", "galaxy-rights-german.csv"]).unwrap().document, decisions);
    let [dump, german] =
        ["galaxy-dump.csv", "galaxy-rights-german.csv"].map(|it| String::from_utf8(input(it)).unwrap());
    let words = "VRAI;FAUX VERDADERO;FALSO VERDADEIRO;FALSO VERO;FALSO WAAR;ONWAAR SANT;FALSKT SAND;FALSK SANN;USANN \
        TOSI;EPÄTOSI PRAWDA;FAŁSZ PRAVDA;NEPRAVDA IGAZ;HAMIS DOĞRU;YANLIŞ ИСТИНА;ЛОЖЬ ΑΛΗΘΕΣ;ΨΕΥΔΕΣ";
    for words in words.split(' ') {
        let rights = german.replace("WAHR;FALSCH", words);
        decides(&run(dairy(Galaxy), &[("d", &dump), ("r", &rights)]).unwrap().document, decisions);
    }
}

#[test]
fn two_spellings_of_a_role_are_one_role() {
    let import = import(dairy(Galaxy), &["galaxy-dump.csv", "galaxy-rights-two-spellings.csv"]).unwrap();
    assert_eq!(import.document.roles.len(), 1);
    decides(&import.document, "u+maker Write n/Cheese/V2/Stir granted\nu+maker Write n/Cheese/V1/K1/Speed granted");
}

#[test]
fn in_a_policy_a_pattern_is_a_fault_and_a_near_miss_is_a_warning() {
    let text = String::from_utf8(input("policy-denies-that-miss.yaml")).unwrap();
    let faults = policy::read(text.as_bytes(), &Limits::default()).unwrap_err().faults;
    let faults: Vec<_> = faults.iter().map(|it| (it.position.unwrap().line, it.fault.suggestion.as_deref())).collect();
    assert_eq!(faults, [(5, Some("uns/cheese/line-1/vat")), (11, Some("uns/cheese/line-1/vat"))]);

    let text = text.replace("/*", "");
    let found = review::near_misses(&document(&text));
    let meant: Vec<_> = found.iter().filter_map(|fault| fault.suggestion.as_deref()).collect();
    assert_eq!(meant, ["uns/cheese/line-1/knife", "uns/cheese/line-1/press"]);

    let corrected = document(&text.replace("knfie", "knife").replace("press ", "press"));
    assert_eq!(review::warnings(&corrected, &Policy::compile(&corrected).unwrap()).listed, []);
    decides(
        &corrected,
        "
        u+makers+temps Write uns/cheese/line-1/vat/stir denied
        u+makers+temps Write uns/cheese/line-1/knife/speed denied
        u+makers+temps Write uns/cheese/line-1/press/force denied
        u+makers Write uns/cheese/line-1/vat/stir not_writable",
    );
}
