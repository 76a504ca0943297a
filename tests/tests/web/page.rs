//! The page, as a receptionist uses it.

use super::*;
use spit_lab::browser::{Browser, ENTER, TAB};

#[test]
fn a_receptionist_allows_a_customer_and_blocks_a_pest_and_undoes_that() {
    let (lab, _daemon) = running("");
    let (line, token) = (Line::new(&lab), token(&lab, "reception", "lists"));
    lab.cli(&["block", "add", "+1617*"]).unwrap();
    lab.cli(&["allow", "add", PEST, "--reason", "<b>Old friend</b>"]).unwrap();
    assert!(!line.rings(BAKERY) && line.rings(PEST));

    let browser = Browser::start(&lab).unwrap();
    browser.open(SITE).unwrap();
    assert_says(
        &browser.showing("kept away").unwrap(),
        &["2\ncalls came in today", "1\nrang", "on the blocklist"],
    );
    assert_eq!(browser.evaluate("document.querySelectorAll('button').length").unwrap(), 0);
    browser.click("Log in").unwrap();
    browser.fill("token", &format!("wrong{ENTER}")).unwrap();
    browser.showing("That token is not known").unwrap();
    browser.fill("token", &format!("{token}{ENTER}")).unwrap();
    browser.showing("Log out").unwrap();

    browser.click("Calls").unwrap();
    browser.fill("search", &format!("555 0111{ENTER}")).unwrap();
    wait_for("the search", || Ok((!browser.showing(BAKERY)?.contains(PEST)).then_some(())))
        .unwrap();
    browser.click(&format!("Allow {BAKERY}")).unwrap();
    browser.showing(&format!("{BAKERY} is allowed")).unwrap();
    assert!(line.rings(BAKERY));

    browser.open(&format!("{SITE}/calls?search=friend")).unwrap();
    browser.showing("<b>Old friend</b>").unwrap();
    browser.click(&format!("Block {PEST}")).unwrap();
    browser.showing("is blocked, and is off the allowlist").unwrap();
    assert!(!line.rings(PEST));
    browser.press(&[TAB, ENTER].concat()).unwrap();
    assert_says(&browser.showing("That is undone").unwrap(), &["<b>Old friend</b>"]);
    assert!(line.rings(PEST));
    assert_eq!(lab.json(&["block", "list"]).unwrap().as_array().unwrap().len(), 1);
    browser.click(PEST).unwrap();
    browser.showing("with the token reception").unwrap();

    browser.click("Reports").unwrap();
    browser.fill("caller", "415 555 0100").unwrap();
    browser.fill("callee", &format!("{DESK}{ENTER}")).unwrap();
    browser.showing("is reported").unwrap();
    assert!(!line.rings("+14155550100"));
    browser.click("Blocked").unwrap();
    browser.click("Remove +1617*").unwrap();
    browser.showing("is off the blocklist").unwrap();
    assert!(line.rings("+16175550112"));

    browser.set_width(360).unwrap();
    for page in [
        "",
        "calls",
        "blocked",
        "allowed",
        "reports",
        "traffic",
        "details",
        "explain?caller=%2B13125550199",
    ] {
        browser.open(&format!("{SITE}/{page}")).unwrap();
        browser.showing("Log out").unwrap();
        assert_eq!(
            browser.evaluate("document.documentElement.scrollWidth <= 360").unwrap(),
            true,
            "{page}"
        );
    }
    lab.cli(&["token", "remove", "reception"]).unwrap();
    browser.open(SITE).unwrap();
    browser.showing("Log in").unwrap();
}

#[test]
fn a_form_needs_its_login_its_own_site_and_its_role() {
    let (lab, _daemon) = running("");
    let post = |path: &str, flags: &[&str]| {
        http::request(&lab.gateway, "POST", &format!("{SITE}{path}"), flags).unwrap()
    };
    let between = |text: &str, start: &str, end: char| {
        text.split(start).nth(1).unwrap().split(end).next().unwrap().to_owned()
    };
    let log_in = |role: &str| {
        let reply = post(
            "/login",
            &["-d", &format!("token={}&back=//elsewhere.example", token(&lab, role, role))],
        );
        assert_says(&reply.head, &["location: ./\r"]);
        let cookie = between(&reply.head, "set-cookie: ", ';');
        let csrf = between(&get(&lab, "/", &["-b", &cookie]).body, "name=\"csrf\" value=\"", '"');
        (cookie, format!("csrf={csrf}"))
    };
    let ((viewer, its_csrf), (cookie, csrf)) = (log_in("view"), log_in("lists"));
    let block = |flags: &[&str]| {
        post("/change", &[&["-d", "do=block&identity=3125550199"], flags].concat()).status
    };
    assert_eq!(block(&["-d", &csrf]), 401);
    assert_eq!(block(&["-b", &cookie]), 403);
    assert_eq!(block(&["-b", &cookie, "-d", &its_csrf]), 403);
    assert_eq!(block(&["-b", &viewer, "-d", &its_csrf]), 403);
    assert_eq!(block(&["-b", &cookie, "-d", &csrf, "-H", "Origin: http://127.0.0.1:8000"]), 403);
    assert_eq!(block(&["-b", &cookie, "-d", &csrf, "-H", "Sec-Fetch-Site: same-site"]), 403);
    assert_eq!(get(&lab, "/api/v1/status", &["-b", &cookie]).status, 401);
    assert_eq!(lab.json(&["block", "list"]).unwrap(), json!([]));
    assert_eq!(block(&["-b", &cookie, "-d", &csrf, "-H", &format!("Origin: {SITE}")]), 303);
    assert_eq!(lab.json(&["block", "list"]).unwrap()[0]["origin"], "token lists");
    post("/change", &["-b", &cookie, "-d", &csrf, "-d", "do=logout"]);
    assert_eq!(block(&["-b", &cookie, "-d", &csrf]), 401);
}
