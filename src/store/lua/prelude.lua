-- Runs once, and what it leaves is the start of every script. Its code is counted and its memory is laid
-- out like a script's own, so it can change only with a new feature level.
local globals, getinfo, protect, resume = _G, debug.getinfo, pcall, coroutine.resume
local type, rawget, error, next, select, unpack = type, rawget, error, next, select, unpack
local sort, gmatch, check_table, step = table.sort, string.gmatch, ipairs, step
cjson.null, KEYS, ARGV = ..., false, false

for _, name in ipairs{"debug", "dofile", "loadfile", "load", "newproxy", "print", "step"} do
  globals[name] = nil
end
string.dump, table.setn = nil, nil
redis.LOG_DEBUG, redis.LOG_VERBOSE, redis.LOG_NOTICE, redis.LOG_WARNING = 0, 1, 2, 3
redis.REPL_NONE, redis.REPL_AOF, redis.REPL_SLAVE, redis.REPL_REPLICA, redis.REPL_ALL = 0, 1, 2, 2, 3
redis.REDIS_VERSION, redis.REDIS_VERSION_NUM = "7.0.0", 0x070000

function ipairs(list)
  check_table(list)
  return step, list, 0
end

-- The toll is for one pass, so a search that has ended is not made again.
function string.gmatch(text, pattern)
  local search = gmatch(text, pattern)
  local function went_on(again, first, ...)
    if first == nil then return end
    search = again
    return first, ...
  end
  return function()
    local current = search
    search = nil
    if current then return went_on(current, current()) end
  end
end
string.gfind = string.gmatch

-- These loop in Lua, where they are counted.
local function first_result(visit, ...)
  for key, value in ... do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end
function table.foreach(fields, visit) return first_result(visit, next, fields) end
function table.foreachi(list, visit) return first_result(visit, step, list, 0) end
local function is_less(one, other) return one < other end
function table.sort(list, less) sort(list, less or is_less) end
function table.maxn(list)
  local most = 0
  for key in next, list do
    if type(key) == "number" and key > most then most = key end
  end
  return most
end

-- Raising an error can copy its text, so catching one pays for that, by way of a concatenation.
local function paid(has_ended, ...)
  if not has_ended and type((...)) == "string" then local _ = (...) .. "" end
  return has_ended, ...
end
function coroutine.resume(...) return paid(resume(...)) end

-- The results travel in a table, as Lua's own pcall overruns its frame with many.
local function collect(...) return {count = select("#", ...), ...} end
local function collected(body, ...) return collect(body(...)) end
local function catch(...)
  local has_ended, results = paid(protect(collected, ...))
  if has_ended then return true, unpack(results, 1, results.count) end
  return false, results
end

local function as_text(has_ended, error, ...)
  if has_ended or type(error) ~= "table" or type(rawget(error, "err")) ~= "string" then
    return has_ended, error, ...
  end
  return false, rawget(error, "err")
end
function pcall(...) return as_text(catch(...)) end

-- Lua's own would run the handler inside the hook that has raised the error, where nothing counts it.
local function handled(handler, has_ended, ...)
  if has_ended then return true, ... end
  local _, result = catch(handler, (...))
  return false, result
end
function xpcall(body, handler) return handled(handler, catch(body)) end

local function refuse() error("Attempt to modify a readonly table", 2) end
local function sealed(fields) return setmetatable({}, {__index = fields, __newindex = refuse, __metatable = false}) end
for _, name in ipairs{"redis", "cjson", "cmsgpack", "struct", "bit"} do
  globals[name] = sealed(globals[name])
end
_G = sealed(globals)
setfenv(0, _G)
setmetatable(globals, {__index = function(_, name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
end})

-- The handler of errors may run uncounted too, so it calls nothing that a script could have changed.
return globals, function(problem)
  local kind, level = type(problem), 2
  local place = getinfo(level, "Sl")
  while place and place.source ~= "@user_script" and level < 8 do
    level = level + 1
    place = getinfo(level, "Sl")
  end
  local text = kind == "table" and rawget(problem, "err")
    or "ERR " .. ((kind == "string" or kind == "number") and problem or kind == "table" and "unknown error" or kind)
  return {err = text, line = place and place.currentline}
end
