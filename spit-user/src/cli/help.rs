//! `spit --help`, with the commands in groups.

use super::Command;
use clap::Subcommand;

const GROUPS: [(&str, &str); 5] = [
    ("Every day", "status summary calls explain allow block report traffic resume events top"),
    ("Setting up", "setup doctor enforce observe policy token check-config run detach"),
    ("Files, with no daemon", "replay inspect verify train"),
    ("Call-me-back", "accepted keys mediator authority"),
    ("Help", "help"),
];

pub fn template() -> String {
    let all = Command::augment_subcommands(clap::Command::new("spit"));
    let line = |name: &str| {
        let about = all.find_subcommand(name).and_then(clap::Command::get_about);
        let about: String = about.map_or("Describe a command".to_owned(), ToString::to_string);
        format!("  {name:<14}{about}\n")
    };
    let group = |(title, names): (&str, &str)| {
        format!("{title}:\n{}\n", names.split(' ').map(line).collect::<String>())
    };
    format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\n{}Options:\n{{options}}",
        GROUPS.map(group).concat()
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::CommandFactory;

    #[test]
    fn each_command_is_in_one_group() {
        let mut cli = crate::cli::Cli::command();
        cli.build();
        let mut known: Vec<_> = cli.get_subcommands().map(|it| it.get_name()).collect();
        let mut grouped: Vec<_> = GROUPS.iter().flat_map(|(_, names)| names.split(' ')).collect();
        known.sort();
        grouped.sort();
        assert_eq!(known, grouped);
    }
}
