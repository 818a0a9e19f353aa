-- Turns a state with open libraries into the sandbox. It runs once, before any script.
--
-- Lua 5.1 has no read-only tables, so scripts get empty proxies. The functions that bypass
-- metatables are guarded, and find a proxy's table in `originals`.

local native, originals, library_redis = ...
local globals, type, pairs, setmetatable = _G, type, pairs, setmetatable
local concat, loadstring, pcall, xpcall = table.concat, loadstring, pcall, xpcall

-- newproxy would allow finalizers, which run in the middle of other code.
dofile, loadfile, print, newproxy = nil
os = { clock = os.clock }

function load(reader, name)
  local pieces = {}
  while true do
    local ok, piece = pcall(reader)
    if not ok then return nil, piece end
    if piece == nil or piece == "" then return loadstring(concat(pieces), name or "=(load)") end
    if type(piece) ~= "string" then return nil, "reader function must return a string" end
    pieces[#pieces + 1] = piece
  end
end

-- The handler of a killed script would run with the hook off, so it could never be stopped.
function globals.xpcall(body, handler)
  return xpcall(body, function(fault)
    if native.is_stopped() then return fault end
    return handler(fault)
  end)
end

local function proxy_of(original, metatable_shown)
  local metatable = { __index = original, __newindex = native.refuse_write, __metatable = metatable_shown }
  local proxy = setmetatable({}, metatable)
  originals[proxy] = original
  return proxy, metatable
end

local nothing = proxy_of({}, false)
local function strict(original)
  return setmetatable(original, { __index = native.refuse_read })
end

for name, value in pairs(globals) do
  if type(value) == "table" and value ~= globals then globals[name] = proxy_of(value, nothing) end
end
-- Valkey's name for it.
globals.server = globals.redis
getmetatable("").__metatable = proxy_of({ __index = string }, nothing)

local environment, switch = proxy_of(globals, nothing)
globals._G = environment
setfenv(load, environment)
setfenv(globals.xpcall, environment)
setfenv(1, environment)

-- While a library loads, `switch.__index` shows it these globals instead.
local library_api = proxy_of(strict(library_redis), nothing)
local library_globals = strict({ redis = library_api, server = library_api })
return environment, strict(globals), library_globals, switch
