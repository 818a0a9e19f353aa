//! ACL, for a server whose only user is `default`, who may do everything.

use std::fs::File;
use std::io::Read;

use sha2::{Digest, Sha256};
use shardkeep_commands::{Error, Result, Table, Unresolved, integer, quoted};
use shardkeep_resp::{Args, CommandList};

use super::catalogue::categories;
use super::{Context, Handler};

pub const HANDLERS: &[(&str, Handler)] = &[
    ("acl|whoami", whoami),
    ("acl|users", users),
    ("acl|list", list),
    ("acl|getuser", getuser),
    ("acl|cat", cat),
    ("acl|genpass", genpass),
    ("acl|dryrun", dryrun),
    ("acl|setuser", unsupported),
    ("acl|deluser", unsupported),
    ("acl|load", unsupported),
    ("acl|save", unsupported),
    ("acl|log", unsupported),
];

const USER: &str = "default";
const CATEGORIES: &str = "keyspace read write set sortedset list hash string bitmap hyperloglog geo stream \
                          pubsub admin fast slow blocking dangerous connection transaction scripting";

fn unsupported(context: &mut Context, _: Args) -> Result {
    let name = context.command.name.replace('|', " ").to_uppercase();
    let cause = "shardkeep has only the default user, whose password is `requirepass`";
    Err(format!("ERR {name} is not supported: {cause}").into())
}

fn whoami(context: &mut Context, _: Args) -> Result {
    context.reply().bulk(USER);
    Ok(())
}

fn users(context: &mut Context, _: Args) -> Result {
    context.reply().bulks(&[USER]);
    Ok(())
}

fn password_hash(context: &Context) -> Option<String> {
    let password = context.front.config.requirepass.as_ref()?;
    Some(format!("{:x}", Sha256::digest(password.as_bytes())))
}

fn list(context: &mut Context, _: Args) -> Result {
    let login = match password_hash(context) {
        Some(hash) => format!("sanitize-payload #{hash}"),
        None => "nopass sanitize-payload".to_owned(),
    };
    context.reply().bulks(&[format!("user {USER} on {login} ~* &* +@all")]);
    Ok(())
}

fn getuser(context: &mut Context, args: Args) -> Result {
    let (hash, mut reply) = (password_hash(context), context.reply());
    if &args[2] != USER.as_bytes() {
        reply.null();
        return Ok(());
    }
    let flags = [Some("on"), hash.is_none().then_some("nopass"), Some("sanitize-payload")];
    reply.map(6);
    reply.bulk("flags");
    reply.set(flags.iter().flatten().count());
    flags.iter().flatten().for_each(|flag| reply.bulk(flag));
    reply.bulk("passwords");
    reply.bulks(hash.as_slice());
    ["commands", "+@all", "keys", "~*", "channels", "&*", "selectors"]
        .iter()
        .for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn cat(context: &mut Context, args: Args) -> Result {
    let mut known = CATEGORIES.split(' ');
    let names: Vec<_> = match args.get(2) {
        _ if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
        None => known.collect(),
        Some(name) => {
            let category = known
                .find(|known| name.eq_ignore_ascii_case(known.as_bytes()))
                .ok_or_else(|| format!("ERR Unknown category '{}'", quoted(name)))?;
            let members = Table::get().all().filter(|row| categories(row).contains(&category));
            members.map(|row| row.name).collect()
        }
    };
    context.reply().bulks(&names);
    Ok(())
}

fn genpass(context: &mut Context, args: Args) -> Result {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let bits @ 1..=4096 = args.get(2).map_or(Ok(256), integer)? else {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive \
             number up to 4096",
        ));
    };
    let mut noise = vec![0; (bits as usize).div_ceil(4)];
    File::open("/dev/urandom")
        .and_then(|mut source| source.read_exact(&mut noise))
        .map_err(|error| format!("ERR cannot read /dev/urandom: {error}"))?;
    context.reply().bulk(noise.iter().map(|byte| format!("{:x}", byte & 0xf)).collect::<String>());
    Ok(())
}

fn dryrun(context: &mut Context, args: Args) -> Result {
    if &args[2] != USER.as_bytes() {
        return Err(format!("ERR User '{}' not found", quoted(&args[2])).into());
    }
    match Table::get().resolve(CommandList::of(&args.from(3).collect::<Vec<_>>()).get(0)) {
        Ok(_) => context.ok(),
        Err(Unresolved { command: Some(_), error }) => Err(error),
        Err(_) => Err(format!("ERR Command '{}' not found", quoted(&args[3])).into()),
    }
}
