//! Further Lua states, so that proven scripts and functions can run side by side. Each compiles what
//! it is given to run.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use shardkeep_resp::{Args, Reply};

use crate::interpreter::Interpreter;
use crate::{Catalogue, Functions, Host, Invocation, LogLevel, PortableFunction, Result, Source};

#[derive(Default)]
pub struct Copies {
    scripts: Option<ScriptCopies>,
    functions: Option<Functions>,
}

struct ScriptCopies {
    interpreter: Interpreter,
    /// By the address of the source, which the weak reference keeps from being used again.
    places: HashMap<usize, (i32, Weak<Source>)>,
    /// At this many, those that the catalogue has let go are dropped.
    sweep_at: usize,
}

impl ScriptCopies {
    #[cold]
    fn compile(&mut self, source: &Arc<Source>) -> Result<i32> {
        if self.places.len() >= self.sweep_at {
            let gone = self.places.extract_if(|_, (_, source)| source.strong_count() == 0);
            gone.for_each(|(_, (place, _))| self.interpreter.release(place));
            self.sweep_at = 16 + 2 * self.places.len();
        }
        let place = self.interpreter.compile_script(source.code())?;
        self.places.insert(Arc::as_ptr(source).addr(), (place, Arc::downgrade(source)));
        Ok(place)
    }
}

impl Copies {
    /// That of the scripts, and that of the functions.
    pub fn used_bytes(&self) -> [usize; 2] {
        let scripts = self.scripts.as_ref().map_or(0, |it| it.interpreter.used_bytes());
        [scripts, self.functions.as_ref().map_or(0, Functions::used_bytes)]
    }

    /// `source` must be proven, and from `catalogue`.
    #[inline]
    pub fn run_script(
        &mut self,
        (catalogue, source): (&Catalogue, &Arc<Source>),
        invocation: Invocation<'_>,
        host: &mut dyn Host,
        reply: &mut Reply<'_>,
    ) {
        let copies = self.scripts.get_or_insert_with(|| ScriptCopies {
            interpreter: Interpreter::new(true, catalogue.commons.clone()),
            places: HashMap::default(),
            sweep_at: 0,
        });
        let known = copies.places.get(&Arc::as_ptr(source).addr()).map(|(place, _)| *place);
        match known.map_or_else(|| copies.compile(source), Ok) {
            Ok(place) => {
                copies.interpreter.run((place, source.sha.as_ref()), invocation, host, reply)
            }
            Err(error) => reply.error(error),
        }
    }

    /// `invocation` must name `function`.
    #[inline]
    pub fn run_function(
        &mut self,
        function: &PortableFunction,
        invocation: Invocation<'_>,
        host: &mut dyn Host,
        reply: &mut Reply<'_>,
    ) {
        self.functions.take_if(|functions| !functions.is_copy_for(function));
        let functions = self.functions.get_or_insert_with(|| Functions::copy_for(function));
        if functions.find(&invocation.args[1]).is_none()
            && let Err(error) = functions.load(&function.library, false, &mut Reloading)
        {
            return reply.error(error);
        }
        functions.run(invocation, host, reply);
    }
}

/// A library sees no clock and no data while it loads. So it does what it did the first time, when it
/// came to an end and its messages were logged.
struct Reloading;

impl Host for Reloading {
    fn call(&mut self, _: Args<'_>, reply: &mut Reply<'_>) {
        reply.error("ERR A library cannot call commands while it loads");
    }

    fn may_call(&mut self, _: Args<'_>) -> Option<bool> {
        None
    }

    fn log(&mut self, _: LogLevel, _: &str) {}

    fn check_in(&mut self) -> std::result::Result<(), &'static str> {
        Ok(())
    }
}
