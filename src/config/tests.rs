use std::path::Path;

use super::*;

fn load(text: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let variables =
        variables.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    let file = (!text.is_empty()).then_some(Path::new("etc/hub.toml"));
    document::load(file, text, &variables, Vec::new(), |_| Ok(()))
        .map_err(|error| error.to_string())
}

fn fault(text: &str, variables: &[(&str, &str)]) -> String {
    load(text, variables).err().expect("the configuration should be refused")
}

#[test]
fn a_fault_names_its_line_key_and_cause() {
    for (text, expected) in [
        (
            "[server]\nlisen = \"a\"",
            "line 2: server.lisen: unknown field `lisen`, expected one of `listen`",
        ),
        ("[server]\n\nthreads = \"two\"", "line 3: server.threads: invalid type: string \"two\""),
        ("[server]\nlisten = \"8080\"", "line 2: server.listen: \"8080\" is not an address"),
        ("[server]\nlisten = \"0.0.0.0:80\"", "line 2: server.listen: 0.0.0.0:80 is not loopback"),
        (
            "[server]\nallowed_origins = [\"a.example\"]",
            "line 2: server.allowed_origins[0]: \"a.example\" is not",
        ),
        (
            "[auth.anonymous]\npublish = [\"a\",\n\"#.b\"]",
            "line 3: auth.anonymous.publish[1]: the wildcard `#`",
        ),
        (
            "[auth]\njwt_secret = \"${UNSET}\"",
            "line 2: auth.jwt_secret: the environment variable UNSET is not set",
        ),
        ("[auth]\njwt_secret = \"\"", "line 2: auth.jwt_secret: the secret is empty"),
        (
            "[auth]\njwt_public_key = \"no.pem\"",
            "line 2: auth.jwt_public_key: cannot read etc/no.pem",
        ),
        (
            "[limits]\noutbox_bytes = 5",
            "line 2: limits.outbox_bytes: must be at least limits.message_bytes",
        ),
        (
            "[[feeds]]\nname = \"a\"\nkind = \"demo\"\n[[feeds]]\nname = \"a\"\nkind = \"demo\"",
            "line 5: feeds[1].name: an earlier one has this name",
        ),
    ] {
        let fault = fault(text, &[]);
        assert!(fault.starts_with(&format!("etc/hub.toml, {expected}")), "{fault}");
    }
}

#[test]
fn a_fault_never_shows_a_secret() {
    for text in [
        "[auth]\njwt_secret = 12345",
        "[auth]\njwt_secret = \"12345",
        "[auth]\njwt_secret = 12345x",
        "[auth]\njwt_secret=12345x",
        "[auth]\njwt_secret=\"12345 =",
    ] {
        let fault = fault(text, &[]);
        assert!(
            fault.contains("line 2") && fault.contains("jwt_secret") && !fault.contains("12345"),
            "{fault}"
        );
    }
}

#[test]
fn a_secret_that_has_slipped_to_its_own_line_is_not_taken_for_a_key() {
    let fault = fault("[auth]\nc2VjcmV0/w ==", &[]);
    assert!(fault.contains("line 2") && !fault.contains("c2Vj"), "{fault}");
}

#[test]
fn variables_fill_in_and_override_the_file() {
    let text = "[server]\nthreads = 1\ndata_dir = \"d/${NAME}/$${NAME}\"";
    let variables = [
        ("NAME", "x"),
        ("WIREHUB_SERVER__THREADS", "3"),
        ("WIREHUB_SERVER__LISTEN", "localhost:9"),
        ("WIREHUB_AUTH__JWT_SECRET", "12345\n"),
        ("WIREHUB_AUTH__ANONYMOUS__SUBSCRIBE", "[\"a.#\"]"),
    ];
    let Config { server, auth, .. } = load(text, &variables).unwrap();
    assert_eq!(server.threads.unwrap().get(), 3);
    assert_eq!(server.listen.0.to_string(), "127.0.0.1:9");
    assert_eq!(server.data_dir.as_deref(), Some(Path::new("etc/d/x/${NAME}")));
    assert_eq!(auth.jwt_secret.unwrap().expose(), "12345");
    assert_eq!(auth.anonymous.unwrap().subscribe[0].to_string(), "a.#");

    let fault = fault(text, &[("NAME", "x"), ("WIREHUB_SERVER__THREDS", "3")]);
    assert!(fault.starts_with("WIREHUB_SERVER__THREDS: server.threds: unknown field"), "{fault}");
}

#[test]
fn only_a_hub_with_no_access_settings_and_no_file_is_open() {
    assert!(load("", &[]).unwrap().auth.anonymous.is_some());
    assert!(load("# empty", &[]).unwrap().auth.anonymous.is_none());
    let with_secret = load("", &[("WIREHUB_AUTH__JWT_SECRET", "s")]).unwrap();
    assert!(with_secret.auth.anonymous.is_none() && with_secret.pusher.apps.is_empty());
    assert!(
        fault("", &[("WIREHUB_MQTT__TCP_LISTEN", "0.0.0.0:1883")])
            .contains("no access is configured")
    );
}
