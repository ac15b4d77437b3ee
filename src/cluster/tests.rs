use bpaxos_wire::ids::Instance;
use bpaxos_wire::ids::Role;
use proptest::prelude::*;

use super::*;

const ROLES: &str = r#"["leader", "proposer", "dependency", "acceptor", "replica"]"#;

fn table(name: &str, port: u16) -> String {
    format!("[[node]]\nname = \"{name}\"\naddress = \"127.0.0.1:{port}\"\nroles = {ROLES}\n")
}

fn clean() -> String {
    format!("name = \"zoë\"\nfaults = 1\n{}{}{}", table("a", 1), table("b", 2), table("c", 3))
}

fn read(bytes: &[u8]) -> Result<Cluster, String> {
    file::parse(&text::decode_toml(bytes)?, Path::new(""))
}

#[test]
fn files_from_other_editors_read_like_the_clean_one() {
    let expected: Cluster = clean().parse().unwrap();
    assert_eq!((expected.name(), expected.storage), ("zoë", Storage::Disk));
    let windows = clean().replace('\n', "\r\n").replace("leader", "Leader");
    let marked = format!("\u{feff}{windows}");
    for text in [&windows, &marked, &clean().replace('\n', "\r").replace("replica", " REPLICA ")] {
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(read(bytes).unwrap(), expected);
        }
    }
}

#[test]
fn a_comment_may_hold_any_byte_and_a_space_may_be_of_any_kind() {
    let expected: Cluster = clean().parse().unwrap();
    let pasted = clean().replace(" = ", "\u{a0}=\u{2009}\u{200b}");
    assert_eq!(
        read(&[b"# caf\xe9 \"\n", pasted.as_bytes(), b" # \xff"].concat()).unwrap(),
        expected
    );
    let valid = clean().replace("\"zoë\"", "'''Zoë's\u{a0}#1'''");
    assert_eq!(valid.parse::<Cluster>().unwrap().name, "Zoë's\u{a0}#1");
    let named = |name: &str| pasted.replace("\"zoë\"", name).parse::<Cluster>().unwrap().name;
    assert_eq!(named("\"a\u{a0}#\\\"#\\\\\" # b"), "a\u{a0}#\"#\\");
    assert_eq!(named("'\\#\"' # b"), "\\#\"");
}

#[test]
fn a_cluster_built_in_code_equals_its_file() {
    let nodes = [("c", 3), ("a", 1), ("b", 2)].into_iter();
    let built = nodes.fold(Cluster::builder("zoë"), |built, (name, port)| {
        built.node(name, format!("127.0.0.1:{port}"))
    });
    assert_eq!(built.clone().build().unwrap(), clean().parse().unwrap());
    let settings = "storage = 'memory'\nbatch_size = 5\nmax_memory = '2MB'\ninsecure = true\n";
    let tuned = built.clone().in_memory().batch_size(5).max_memory_bytes(2_000_000).insecure();
    assert_eq!(tuned.build().unwrap(), format!("{settings}{}", clean()).parse().unwrap());
    assert!(built.faults(2).build().unwrap_err().to_string().contains("on at least 5 nodes"));
}

#[test]
fn the_order_of_tables_has_no_meaning() {
    let shuffled =
        format!("name = \"zoë\"\nfaults = 1\n{}{}{}", table("c", 3), table("a", 1), table("b", 2));
    assert_eq!(shuffled.parse::<Cluster>().unwrap(), clean().parse().unwrap());
}

#[test]
fn identity_follows_names_and_roles_but_not_addresses() {
    let identity = |text: String| text.parse::<Cluster>().unwrap().identity();
    let original = identity(clean());
    assert_eq!(identity(clean().replace("127.0.0.1", "example")), original);
    assert_ne!(identity(clean().replace("zoë", "zoe")).cluster, original.cluster);
    assert_ne!(identity(clean().replace("\"c\"", "\"d\"")).membership, original.membership);
    assert_ne!(identity(clean().replacen("\"leader\", ", "", 1)).membership, original.membership);
}

#[test]
fn errors_name_the_item_and_the_fix() {
    let cases = [
        (
            "\"acceptor\", ",
            "",
            "role \"acceptor\" on at least 3 nodes, but it is on 2; add it to 1",
        ),
        ("faults = 1", "faults = 3", "role \"leader\" on at least 4 nodes"),
        ("faults = 1", "faults = 0", "\"faults\" must be a whole number from 1 to 31"),
        ("faults = 1", "faults = \"1\"", "without quotes"),
        ("faults = 1", "", "\"faults\" is missing"),
        ("faults", "fualts", "unknown key \"fualts\"; did you mean \"faults\"?"),
        ("address", "adress", "node \"a\": unknown key \"adress\"; did you mean \"address\"?"),
        ("acceptor", "accepter", "unknown role \"accepter\"; did you mean \"acceptor\"?"),
        ("\"replica\"", "\"replica\", \"Replica\"", "role \"replica\" is listed twice"),
        ("\"b\"", "\"a\"", "two nodes are named \"a\""),
        ("\"b\"", "\"b\\n\\u001b[0m\"", "name \"b\\n\\u{1b}[0m\" must be"),
        (":2\"", ":1\"", "address 127.0.0.1:1 is used twice, by nodes \"a\" and \"b\""),
        ("127.0.0.1:2", "LocalHost:01", "address localhost:1 is used twice"),
        (":2\"", "\"", "node \"b\": address \"127.0.0.1\" has no port"),
        (":2\"", ":70000\"", "has no port from 1 to 65535"),
        ("127.0.0.1:2", "::1:2", "has no valid host"),
        ("127.0.0.1:2", "127.0.0.256:2", "has no valid host"),
        ("\"b\"", "“b”", "use straight quotes"),
        ("name = \"zoë\"", "", "name = \"orders\" above the first [[node]]"),
        ("name = \"b\"", "name = \"b\"\nstorage = \"disk\"", "move it above the first [[node]]"),
        ("faults = 1", "faults = 1\nstorage = \"dsik\"", "did you mean \"disk\"?"),
    ];
    for (from, to, expected) in cases {
        let error = clean().replacen(from, to, 1).parse::<Cluster>().unwrap_err().to_string();
        assert!(error.contains(expected), "{from} -> {to}: {error}");
    }
    assert!(read(b"faults = 1\nname = \"zo\xeb\"").unwrap_err().contains("line 2 is not UTF-8"));
}

#[test]
fn leaders_on_one_node_pair_with_its_proposers() {
    let text = clean().replace("\"leader\"", "\"leader\", \"leader\", \"proposer\"");
    let membership = text.parse::<Cluster>().unwrap().membership;
    for index in 0..6 {
        let leader = Instance { role: Role::Leader, index };
        assert_eq!(membership.nearest(leader, Role::Proposer), index);
        assert_eq!(membership.nearest(leader, Role::Dependency), index / 2);
    }
}

proptest! {
    #![proptest_config(crate::util::seeded(512))]

    #[test]
    fn a_damaged_file_is_refused_in_one_line_or_is_valid(at in 0..300usize, byte: u8) {
        let mut bytes = clean().into_bytes();
        bytes[at] = byte;
        match read(&bytes) {
            Ok(cluster) => prop_assert_eq!(cluster.membership.count(Role::Acceptor), 3),
            Err(error) => prop_assert!(!error.contains(char::is_control), "{error:?}"),
        }
    }
}

#[test]
fn a_charter_has_room_for_a_full_set_of_nodes_with_long_names() {
    let of = |roles: &[Vec<Role>]| {
        let mut charter = Charter::for_tests(1, roles);
        for (number, node) in charter.nodes.iter_mut().enumerate() {
            node.name = format!("{number:064}");
            node.address = format!("{}:65535", "h".repeat(100)).parse().unwrap();
            node.incarnation = u64::MAX;
        }
        charter.epoch.founders = vec![u64::MAX; 64];
        charter.check()
    };
    assert_eq!(of(&vec![Role::ALL.to_vec(); 64]), Ok(()));
    let apart: Vec<Vec<Role>> = Role::ALL.iter().flat_map(|&role| vec![vec![role]; 64]).collect();
    assert!(of(&apart).unwrap_err().contains("over the limit"));
}

#[test]
fn max_memory_takes_bytes_or_a_unit_and_names_anything_else() {
    let limit = |value: &str| {
        read(format!("max_memory = {value}\n{}", clean()).as_bytes())
            .map(|file| file.max_memory_bytes)
    };
    let sizes = [
        ("\"8GiB\"", 8 << 30),
        ("\" 1.5 mib\"", 3 << 19),
        ("\"500MB\"", 500_000_000),
        ("2000000", 2_000_000),
    ];
    for (value, bytes) in sizes {
        assert_eq!(limit(value), Ok(Some(bytes)));
    }
    for value in [
        "0",
        "-1",
        "\"8\"",
        "\"8G\"",
        "\"GiB\"",
        "\"nan\"",
        "\"1,5GB\"",
        "\"9999TB\"",
        "\"8 é\"",
        "true",
    ] {
        assert!(limit(value).unwrap_err().contains("\"max_memory\" must be a size"), "{value}");
    }
}
