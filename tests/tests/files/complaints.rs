//! Complaints in a replay.

use super::*;
use serde_json::json;

#[test]
fn complaints_make_strangers_suspect_fade_with_age_and_block_nobody() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("complaints.csv");
    let dated = [
        ("3125550001", "03-01"),
        ("3125550002", "03-02"),
        ("3125550003", "03-03"),
        ("7735550001", "03-01"),
    ];
    let rows: String =
        dated.iter().map(|(number, day)| format!("{number},2026-{day} 10:00:00\n")).collect();
    std::fs::write(
        &path,
        format!("Company_Phone_Number,Created_Date\n{rows}6175550001,2025-03-01 10:00:00\n"),
    )
    .unwrap();
    let calls = "timestamp,caller,callee,duration\n\
        2026-03-17 10:00:00,3125550199,2025550100,5\n\
        2026-03-17 11:00:00,7735550001,2025550100,300\n\
        2026-03-17 12:00:00,7735550001,2025550100,5\n\
        2026-03-17 13:00:00,7735550002,2025550100,5\n\
        2026-03-17 14:00:00,6175550001,2025550100,5\n";
    let result =
        replay(&["--region", "US", "--complaints", path.to_str().unwrap()], &[calls.as_bytes()]);
    assert_eq!(json!([result["calls_stopped"], result["calls_suspected"]]), json!([0, 2]));
    assert_eq!(result["suspicions"], json!({"complaints": 1, "number-block": 1}));
    let known = &result["identities"][0];
    assert_eq!(
        json!([known["setups_from"], known["calls_suspected"]]),
        json!([2, 1]),
        "a conversation makes it known"
    );
}
