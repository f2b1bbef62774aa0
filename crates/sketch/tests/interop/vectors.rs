//! The sketches in `tests/vectors`, and the values that they were built from.

use serde_json::Value;
use sketch::hll::Family;
use sketch::interop::{ForeignValue, Format, hash_value};

pub struct Vector {
    pub format: Format,
    pub name: String,
    pub bytes: Vec<u8>,
    pub case: Value,
}

pub fn all() -> Vec<Vector> {
    let of_file = |(format, stem): (Format, String)| {
        let path = format!("{}/../../tests/vectors/{stem}.json", env!("CARGO_MANIFEST_DIR"));
        let file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let cases = file["cases"].as_array().unwrap().clone();
        assert!(!cases.is_empty());
        cases.into_iter().map(move |case| Vector {
            format,
            name: format!("{format} {}", case["name"].as_str().unwrap()),
            bytes: hex::decode(case["hex"].as_str().unwrap()).unwrap(),
            case,
        })
    };
    let files = Format::ALL.map(|format| (format, format.to_string()));
    files.into_iter().chain([(Format::DataSketches, "datasketches-offheap".into())]).flat_map(of_file).collect()
}

pub fn named(name: &str) -> Vec<u8> {
    all().into_iter().find(|vector| vector.name == name).unwrap().bytes
}

impl Vector {
    /// Its log2m and regwidth.
    pub fn parameters(&self) -> [i64; 2] {
        [self.case["log2m"].as_i64().unwrap(), self.case["regwidth"].as_i64().unwrap_or(6)]
    }

    pub fn hashes(&self) -> Vec<u64> {
        hashes(self.format.family(), &self.case["input"])
    }
}

fn hashes(family: Family, input: &Value) -> Vec<u64> {
    let numbers = || (input["start"].as_i64().unwrap()..).take(input["count"].as_u64().unwrap() as usize);
    let values = || input["values"].as_array().unwrap().iter();
    let integer = |integer| hash_value(family, ForeignValue::Integer(integer));
    let text = |text: &str| hash_value(family, ForeignValue::Text(text.as_bytes()));
    let bytes = |hex: &str| hash_value(family, ForeignValue::Bytes(&hex::decode(hex).unwrap()));
    match input["kind"].as_str().unwrap() {
        "int64_range" => numbers().filter_map(integer).collect(),
        "text_prefix" => numbers().filter_map(|n| text(&format!("{}{n}", input["prefix"].as_str().unwrap()))).collect(),
        "int64_list" => {
            values().filter_map(|value| integer(value.to_string().trim_matches('"').parse().unwrap())).collect()
        }
        "text_list" => values().filter_map(|value| text(value.as_str().unwrap())).collect(),
        "bytes_list" => values().filter_map(|value| bytes(value.as_str().unwrap())).collect(),
        "union" => input["parts"].as_array().unwrap().iter().flat_map(|part| hashes(family, part)).collect(),
        kind => panic!("unknown kind of input {kind}"),
    }
}
