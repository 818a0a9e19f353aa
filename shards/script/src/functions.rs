//! Function libraries. A change takes effect whole or not at all.

use std::collections::BTreeMap;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use shardkeep_resp::Reply;

use crate::commons::Commons;
use crate::interpreter::Interpreter;
use crate::{Commands, Host, Invocation, Reach, Result, ScriptFlags, reach, shebang};

#[derive(Clone)]
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub(crate) place: i32,
}

pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
}

/// Which libraries make way for new ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Replacing {
    Nothing,
    Namesakes,
    All,
}

/// A function that is proven, with what [`crate::Copies`] needs to run it.
pub struct PortableFunction {
    pub flags: ScriptFlags,
    pub reach: Reach,
    pub(crate) library: Arc<[u8]>,
    edition: Edition,
}

/// The libraries of one [`Functions`], between two deletions.
#[derive(Clone, Default)]
struct Edition {
    commons: Arc<Commons>,
    deletions: u64,
}

pub struct Functions {
    interpreter: Interpreter,
    libraries: BTreeMap<String, Library>,
    /// By name in lower case, with the library's name.
    by_name: HashMap<Vec<u8>, (Function, String)>,
    edition: Edition,
    /// The sources that portable functions share, by the library's name.
    shared_sources: HashMap<String, Arc<[u8]>>,
}

impl Default for Functions {
    fn default() -> Self {
        Self::of(Edition::default())
    }
}

fn key_of(function: &Function) -> Vec<u8> {
    function.name.as_bytes().to_ascii_lowercase()
}

impl Functions {
    fn of(edition: Edition) -> Self {
        let interpreter = Interpreter::new(false, edition.commons.clone());
        let (libraries, by_name, shared_sources) = Default::default();
        Self { interpreter, libraries, by_name, edition, shared_sources }
    }

    /// One that can take the libraries which there were beside that of `function`.
    pub(crate) fn copy_for(function: &PortableFunction) -> Self {
        Self::of(function.edition.clone())
    }

    #[inline]
    pub(crate) fn is_copy_for(&self, PortableFunction { edition, .. }: &PortableFunction) -> bool {
        Arc::ptr_eq(&self.edition.commons, &edition.commons)
            && self.edition.deletions == edition.deletions
    }

    /// `None` if there is no such function, or it may touch any key or keep some state.
    pub fn prove(&mut self, name: &[u8], commands: Commands) -> Option<PortableFunction> {
        let (function, library) = self.by_name.get(&name.to_ascii_lowercase())?;
        let source = &self.libraries[library].source;
        let (_, code) = shebang::of_library(source).ok()?;
        let reach = reach::of_function(self.interpreter.stack(), (code, function.place), commands)?;
        let shared = self.shared_sources.entry(library.clone());
        let library = shared.or_insert_with(|| Arc::from(&**source)).clone();
        Some(PortableFunction {
            flags: function.flags,
            reach,
            library,
            edition: self.edition.clone(),
        })
    }

    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values()
    }

    pub fn library(&self, name: &str) -> Option<&Library> {
        self.libraries.get(name)
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.interpreter.used_bytes()
    }

    /// In any letter case.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Function> {
        let found = self.by_name.get(name).or_else(|| self.by_name.get(&name.to_ascii_lowercase()));
        found.map(|(function, _)| function)
    }

    /// Runs the function that the invocation names, which must exist.
    #[inline]
    pub fn run(&mut self, invocation: Invocation<'_>, host: &mut dyn Host, reply: &mut Reply<'_>) {
        let name = &invocation.args[1];
        let place = self.find(name).expect("the function exists").place;
        self.interpreter.run((place, name), invocation, host, reply);
    }

    /// Adds one library, and returns its name.
    pub fn load(&mut self, source: &[u8], replaces: bool, host: &mut dyn Host) -> Result<String> {
        let (name, _) = shebang::of_library(source)?;
        if !replaces && self.libraries.contains_key(&name) {
            return Err(format!("ERR Library '{name}' already exists"));
        }
        self.restore(&[source], Replacing::Namesakes, host).map(|()| name)
    }

    pub fn restore(
        &mut self,
        sources: &[impl AsRef<[u8]>],
        replacing: Replacing,
        host: &mut dyn Host,
    ) -> Result {
        let mut new = Vec::new();
        let checked = (sources.iter())
            .try_for_each(|source| self.compile(source.as_ref(), host).map(|one| new.push(one)))
            .and_then(|()| self.check_names(&new, replacing));
        if checked.is_err() {
            new.iter().for_each(|library| self.release(library));
            return checked;
        }
        let leaving: Vec<_> = match replacing {
            Replacing::All => self.libraries.keys().cloned().collect(),
            _ => new.iter().map(|library| library.name.clone()).collect(),
        };
        leaving.iter().for_each(|name| _ = self.delete(name));
        for library in new {
            for function in &library.functions {
                self.by_name.insert(key_of(function), (function.clone(), library.name.clone()));
            }
            self.libraries.insert(library.name.clone(), library);
        }
        Ok(())
    }

    /// False if there is no such library.
    pub fn delete(&mut self, name: &str) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        library.functions.iter().for_each(|function| _ = self.by_name.remove(&key_of(function)));
        self.release(&library);
        self.shared_sources.remove(name);
        // A new library leaves the copies of the others right, but this does not.
        self.edition.deletions += 1;
        true
    }

    fn release(&mut self, library: &Library) {
        library.functions.iter().for_each(|function| self.interpreter.release(function.place));
    }

    fn compile(&mut self, source: &[u8], host: &mut dyn Host) -> Result<Library> {
        let (name, code) = shebang::of_library(source)?;
        let place = (self.interpreter.compile(code, "@user_function"))
            .map_err(|fault| format!("ERR Error compiling function: {fault}"))?;
        let registered = self.interpreter.register(place, host);
        self.interpreter.release(place);
        match registered {
            Ok(functions) if functions.is_empty() => Err("ERR No functions registered".into()),
            Ok(functions) => Ok(Library { name, source: source.into(), functions }),
            Err(fault) => Err(format!("ERR Error registering functions: {fault}")),
        }
    }

    fn check_names(&self, new: &[Library], replacing: Replacing) -> Result {
        let (mut libraries, mut functions) = (HashSet::default(), HashSet::default());
        for Library { name, .. } in new {
            let is_taken = replacing == Replacing::Nothing && self.libraries.contains_key(name);
            if !libraries.insert(name) || is_taken {
                return Err(format!("ERR Library {name} already exists"));
            }
        }
        for function in new.iter().flat_map(|library| &library.functions) {
            let stays = |(_, library): &(_, String)| {
                replacing != Replacing::All && !libraries.contains(library)
            };
            let key = key_of(function);
            if self.by_name.get(&key).is_some_and(stays) || !functions.insert(key) {
                return Err(format!("ERR Function {} already exists", function.name));
            }
        }
        Ok(())
    }
}
