function r = airbed_run(varargin)
%AIRBED_RUN Run one of Airbed's schemes on your own gains, pilots and clusters.
%   R = AIRBED_RUN(GAIN_DB, NAME, VALUE, ...) draws the fading, runs a scheme and
%   returns the results as a struct. GAIN_DB is B x K x S: the path gains in dB from
%   B BSs to K UEs, in S set-ups. -Inf is no link.
%
%       r = airbed_run(gain_db, 'pilot', pilotIndex, 'serves', D, 'scheme', 'p-mmse', ...
%                      'ue_antennas', 1, 'uplink', true, 'realisations', 200, 'seed', 1);
%       per_ue = squeeze(mean(r.uplink_rates(:, end, :), 1))   % bps/Hz, no pre-log factor
%
%   R = AIRBED_RUN(NAME, VALUE, ...) takes the links from 'R', or else from the scenario.
%
%   Arrays. Without its last axis, an array holds for every set-up.
%     'R'            M x M x B x K x S covariances, linear, in place of GAIN_DB
%     'pilot'        K x S pilots, counted from 1
%     'serves'       B x K x S, true where the UE is in the BS's cluster
%     'rician_k_db'  B x K x S K-factors in dB
%     'los'          M x B x K x S array responses to the line of sight
%     'distance_m'   B x K x S lengths of the links, for subcarriers
%     'over_noise'   true if GAIN_DB or R is divided by the noise in mW, as in the
%                    cell-free book's code
%
%   Settings. Unless you set them, a BS has 4 antennas and 30 dBm, a UE has 2 antennas
%   and 20 dBm, the noise is -95 dBm, and each set-up has one realisation.
%     'scheme'       a name from "airbed schemes", or a .py file
%     'bs_antennas', 'ue_antennas', 'realisations', 'iterations', 'drops', 'seed',
%     'uplink', 'save_state', 'workers'    the scenario keys of those names
%     'backend'      'memory', unless the scenario file names another
%     'SECTION.KEY'  any scenario key, such as 'network.bs_power_dbm', 23
%     'settings'     a struct of keys, such as s.network.bs_power_dbm = 23
%     'scenario'     a TOML file. The call's settings take precedence over it.
%     'faults'       a fault, or a cell of them. In 'kill:bs-0@5', bs-0 is the first BS.
%     'score'        a further score's name or .py file, or a cell of them
%     'out'          a folder in which to keep the run. Without it, nothing is kept.
%     'command'      the path of the airbed command
%
%   The result has what "airbed export" writes, such as r.sum_rate and
%   r.rates(drop, iteration + 1, ue). The drops of a set-up follow each other.
%
%   The errors are airbed:badInput and airbed:runFailed, and warnings are airbed:warning.
%   If a run fails with finished results, they are kept, and the error says where.
%
%   This file is tested in Octave, and has not been tried in MATLAB. See docs/matlab.md.

if ispc
    refuse('On Windows, Airbed needs WSL: install it there, and call this from Octave or MATLAB in WSL.');
end
call = read_call(varargin);
arrays = arrange(call.arrays, call.over_noise);

scratch = temporary_name();
shell_or_fail(['mkdir -m 700 ' quoted(scratch)], ['Cannot make the folder ' scratch '.']);
folder = call.out;
if isempty(folder)
    folder = temporary_name();
end
undo = containers.Map();  % a handle, so that the clean-up sees what is added later
cleanup = onCleanup(@() clean_up(undo, scratch, folder));

if isempty(call.out)
    shell_or_fail(['mkdir -m 700 ' quoted(folder)], ['Cannot make the folder ' folder '.']);
    undo('temporary') = true;
elseif has_results(folder)
    refuse('%s holds the results of a run. Choose another ''out''.', folder);
elseif ~isfolder(folder)
    shell_or_fail(['mkdir -p ' quoted(folder)], ['Cannot make the folder ' folder '.']);
    undo('folder') = true;
end

words = [{'run', '--out', folder}, call.words];
setups = [folder '/setups.mat'];  % in the run's folder, so that a kept run can be resumed
if ~isempty(arrays)
    shell_or_fail(['set -C; : > ' quoted(setups)], ...  % -C refuses a file that exists
                  ['Cannot make ' setups ', or it exists already. Choose another ''out''.']);
    undo('setups') = true;
    write_arrays(setups, arrays);
    words = [words, {'--set', ['channel.setups=' toml_text(setups)]}];
end

export = [scratch '/results.mat'];
[status, message] = airbed(call.command, words, scratch);
if status == 0
    [status, message] = airbed(call.command, {'export', folder, export}, scratch);
end
if status ~= 0
    if has_results(folder)
        undo('temporary') = false;
        error('airbed:runFailed', '%s\nThe finished results are kept in %s', message, folder);
    end
    message = strrep(message, ['channel.setups ' setups], 'The arrays');  % that file is about to go
    if status == 2
        refuse('%s', message);
    end
    error('airbed:runFailed', '%s', message);
end
r = load(export, '-mat');
if isfield(r, 'pilot')
    r.pilot = double(r.pilot) + 1;
end
end


% The call

function call = read_call(given)
% The arrays by name, and the rest of the call as words for "airbed run".
short = struct('scheme', 'training', 'iterations', 'training', 'bs_antennas', 'network', ...
               'ue_antennas', 'network', 'realisations', 'channel', 'uplink', 'score', 'drops', 'run', ...
               'seed', 'run', 'backend', 'run', 'workers', 'run', 'save_state', 'run');
call = struct('arrays', struct(), 'over_noise', [], 'scenario', '', 'out', '', 'command', '');
if isempty(given)
    refuse('Give the gains in dB, as B x K x S. See "help airbed_run".');
end
given = cellfun(@without_strings, given, 'UniformOutput', false);
if ~ischar(given{1})
    given = [{'gain_db'}, given];
end
if mod(numel(given), 2) || ~all(cellfun(@is_text, given(1:2:end)))
    refuse('After the gains, give pairs of a name and a value.');
end
words = {};
keys = cell(0, 2);
known = layouts();
for n = 1:2:numel(given)
    name = given{n};
    value = given{n + 1};
    if any(strcmp(name, known(:, 1)))
        call.arrays.(name) = value;
    elseif any(strcmp(name, {'scenario', 'out', 'command'}))
        call.(name) = path_of(name, value);
    elseif strcmp(name, 'over_noise')
        call.over_noise = truth(name, value);
    elseif strcmp(name, 'faults')
        words = [words, repeated('--fault', name, value)];
    elseif strcmp(name, 'score')
        words = [words, repeated('--score', name, value)];
    elseif strcmp(name, 'settings') && isstruct(value)
        keys = [keys; flattened('', value)];
    elseif any(strcmp(name, {'uplink', 'save_state'}))
        keys(end + 1, :) = {[short.(name) '.' name], truth(name, value)};
    elseif isfield(short, name)
        keys(end + 1, :) = {[short.(name) '.' name], value};
    elseif any(name == '.') && ~any(name == '=')
        keys = [keys; flattened(name, value)];
    else
        refuse(['''%s'' is no option. The arrays are %s. A scenario key needs its section, as in ' ...
                '''network.bs_power_dbm'', and ''settings'' is a struct. See "help airbed_run".'], ...
               name, strjoin(known(:, 1)', ', '));
    end
end

if any(strcmp(keys(:, 1), 'channel.setups')) && ~isempty(fieldnames(call.arrays))
    refuse('Give arrays or channel.setups, and not both.');
end
% The book's preset is how Airbed is told of gains over the noise, and it changes the file's layout.
scenario = scenario_text(call.scenario);
book = any(strcmp(keys(strcmp(keys(:, 1), 'channel.preset'), 2), 'book')) || ...
       ~isempty(regexp(scenario, '(^|\W)preset["'']?\s*=\s*["'']+book', 'once'));
if book && isequal(call.over_noise, false)
    refuse('channel.preset = "book" says that the gains are over the noise. Remove it, or ''over_noise''.');
end
call.over_noise = book || isequal(call.over_noise, true);
if call.over_noise
    keys = [{'channel.preset', 'book'}; keys];
end
if isempty(regexp(scenario, '(^|\W)backend["'']?\s*=', 'once'))
    keys = [{'run.backend', 'memory'}; keys];  % first, as a later value of a key wins
end
for n = 1:size(keys, 1)
    words = [words, {'--set', [keys{n, 1} '=' toml(keys{n, 1}, keys{n, 2})]}];
end
if ~isempty(call.scenario)
    words{end + 1} = call.scenario;
end
call.words = words;
end

function value = without_strings(value)
% MATLAB's strings as characters, also in a cell.
if isa(value, 'string') && isscalar(value)
    value = char(value);
elseif isa(value, 'string')
    value = cellstr(value);
elseif iscell(value)
    value = cellfun(@without_strings, value, 'UniformOutput', false);
end
end

function yes = is_text(value)
yes = ischar(value) && isrow(value) && ~isempty(value);
end

function yes = truth(name, value)
if ~((islogical(value) || isnumeric(value)) && isscalar(value) && (value == 0 || value == 1))
    refuse('''%s'' should be true or false.', name);
end
yes = full(value == 1);
end

function file = path_of(name, file)
% Absolute, but for a command's bare name.
if ~is_text(file)
    refuse('''%s'' should be a path.', name);
elseif strncmp(file, '~/', 2)
    file = [getenv('HOME') file(2:end)];
elseif file(1) ~= '/' && (any(file == '/') || ~strcmp(name, 'command'))
    file = [pwd '/' file];
end
end

function words = repeated(flag, name, values)
if isempty(values)
    values = {};
elseif ~iscell(values)
    values = {values};
end
if ~all(cellfun(@is_text, values(:)))
    refuse('''%s'' should be a text, or a cell of texts.', name);
end
words = reshape([repmat({flag}, 1, numel(values)); reshape(values, 1, [])], 1, []);
end

function keys = flattened(key, value)
% Rows of a dotted key and its value.
if ~isstruct(value)
    keys = {key, without_strings(value)};
    return
elseif ~isscalar(value)
    refuse('Settings should be one struct, not an array of them. In struct(), a cell needs double braces.');
elseif ~isempty(key)
    key = [key '.'];
end
keys = cell(0, 2);
names = fieldnames(value);
for n = 1:numel(names)
    keys = [keys; flattened([key names{n}], value.(names{n}))];
end
end

function text = scenario_text(file)
% Its ASCII without comments, which is enough to see whether it sets a key. Airbed checks the rest.
bytes = read_bytes(file);
text = regexprep(char(bytes(bytes < 128)), '#[^\r\n]*', '');
end

function text = toml(key, value)
% MATLAB cannot tell a list of one from its entry, so the keys that always take lists are named here.
if isnumeric(value) && ismatrix(value) && any(strcmp(key, {'network.bs_positions', 'network.ue_positions'}))
    value = num2cell(full(value), 2);
elseif isnumeric(value) && isscalar(value) && strcmp(key, 'training.weights')
    value = {value};
end
text = toml_value(key, value);
end

function text = toml_value(key, value)
if ischar(value) && (isrow(value) || isempty(value))
    text = toml_text(value);
elseif iscell(value)
    entries = cellfun(@(entry) toml_value(key, entry), reshape(value, 1, []), 'UniformOutput', false);
    text = ['[' strjoin(entries, ',') ']'];
elseif ~((isnumeric(value) || islogical(value)) && isreal(value) && ismatrix(value))
    refuse('%s should be a text, true or false, real numbers, or a cell of those.', key);
elseif ~isscalar(value) && (isvector(value) || isempty(value))
    text = toml_value(key, num2cell(full(value)));
elseif ~isscalar(value)
    text = toml_value(key, num2cell(full(value), 2));
elseif islogical(value)
    text = mat2str(full(value));
elseif isa(value, 'uint64')
    text = sprintf('%u', value);
elseif isinteger(value)
    text = sprintf('%d', value);
else
    text = lower(sprintf('%.17g', full(double(value))));
end
end

function text = toml_text(text)
text = strrep(strrep(text, '\', '\\'), '"', '\"');
for code = [0:31, 127]
    text = strrep(text, char(code), sprintf('\\u%04x', code));
end
text = ['"' text '"'];
end


% The arrays

function known = layouts()
% Each array's name, its name with the book's preset, and its axes in the call, before that of set-ups.
known = {'gain_db',     'gainOverNoisedB', 'BK'
         'R',           'R',               'MMBK'
         'pilot',       'pilotIndex',      'K'
         'serves',      'D',               'BK'
         'rician_k_db', '',                'BK'
         'los',         '',                'MBK'
         'distance_m',  'distance_m',      'BK'};
end

function arrays = arrange(given, over_noise)
% Rows of a name, doubles and the lengths of all their axes, as the file of set-ups is to have them.
arrays = cell(0, 3);
if isempty(fieldnames(given))
    return
end
if isfield(given, 'R') && isfield(given, 'gain_db') && isempty(given.gain_db)
    given = rmfield(given, 'gain_db');
end
if isfield(given, 'R') == isfield(given, 'gain_db')
    refuse('Give either the gains or ''R'', which must hold the gains too.');
end
if isequal(fieldnames(given), {'R'}) && isnumeric(given.R) && ndims(given.R) == 3
    % Its last axis may run over BSs or UEs. Airbed decides by the scenario's sizes, or asks for them.
    arrays = {'R', double(given.R), size(given.R)};
    return
end
known = layouts();
sizes = struct();
for n = find(isfield(given, known(:, 1)'))
    name = known{n, 1};
    letters = [known{n, 3} 'S'];
    [value, sizes] = fitted(name, given.(name), letters, sizes);
    lengths = arrayfun(@(letter) sizes.(letter), letters);
    if strcmp(name, 'pilot') && ~(isreal(value) && all(value(:) >= 1 & value(:) == round(value(:))))
        refuse('''pilot'' should be whole numbers that count from 1.');
    end
    if over_noise && isempty(known{n, 2})
        refuse(['''%s'' cannot go with gains over the noise. Leave out ''over_noise'', and set ' ...
                'channel.gain_db, network.bs_noise_dbm and network.ue_noise_dbm to the noise in dBm.'], name);
    elseif over_noise
        arrays(end + 1, :) = {known{n, 2}, value, lengths};
    else  % Airbed's own layout has the set-ups first, the antennas last, and pilots from 0
        order = [find(letters == 'S'), find(letters == 'B' | letters == 'K'), find(letters == 'M')];
        arrays(end + 1, :) = {name, permute(value, order) - strcmp(name, 'pilot'), lengths(order)};
    end
end
end

function [value, sizes] = fitted(name, value, letters, sizes)
% As full doubles, for every set-up. The first array that has an axis sets its length in SIZES.
if ~(isnumeric(value) || islogical(value)) || isempty(value)
    refuse('''%s'' should be an array of numbers, and not empty.', name);
end
value = full(double(value));
shown = size(value);
if strcmp(name, 'pilot') && isrow(value) && numel(value) == sizes.K
    value = value(:);
end
lengths = arrayfun(@(n) size(value, n), 1:numel(letters));
for n = 1:numel(letters)
    if ~isfield(sizes, letters(n))
        sizes.(letters(n)) = lengths(n);
    end
end
due = arrayfun(@(letter) sizes.(letter), letters);
if ndims(value) > numel(letters) || ~(isequal(lengths, due) || isequal(lengths, [due(1:end - 1), 1]))
    refuse('''%s'' is %s, and should be %s = %s, for B BSs with M antennas, K UEs and S set-ups.', ...
           name, by(shown), strjoin(num2cell(letters), ' x '), by(due));
end
value = repmat(value, due ./ lengths);
end

function text = by(lengths)
text = strjoin(arrayfun(@num2str, lengths, 'UniformOutput', false), ' x ');
end

function write_arrays(file, arrays)
% A MAT-file of version 5. SAVE would drop trailing axes of length 1, and Airbed would then take
% S set-ups of one UE for one set-up of S BSs.
[id, closer] = opened(file);
fwrite(id, sprintf('%-124s', 'MATLAB 5.0 MAT-file, written by airbed_run'), 'uint8');
fwrite(id, [0, 1, double('IM')], 'uint8');  % the version, and the order of bytes
total = 128;
for n = 1:size(arrays, 1)
    [name, value, lengths] = arrays{n, :};
    parts = 2 - isreal(value);
    padded_lengths = [lengths, zeros(1, mod(numel(lengths), 2))];  % each element fills multiples of 8 bytes
    padded_name = [double(name), zeros(1, mod(-numel(name), 8))];
    bytes = 32 + 4 * numel(padded_lengths) + numel(padded_name) + parts * (8 + 8 * numel(value));
    if bytes >= 2^31
        refuse('%s is over the 2 GB that a .mat variable can hold. Give fewer set-ups in each call.', name);
    end
    % An element is its type, its size and its data: 14 is an array, 6 its flags, 5 its lengths, 1 its
    % name and 9 its doubles. The flags are 6 for doubles, and 2048 for complex ones.
    fwrite(id, [14, bytes, 6, 8, 6 + 2048 * (parts - 1), 0, 5, 4 * numel(lengths), padded_lengths], 'uint32');
    fwrite(id, [1, numel(name)], 'uint32');
    fwrite(id, padded_name, 'uint8');
    fwrite(id, [9, 8 * numel(value)], 'uint32');
    fwrite(id, real(value), 'double');
    if parts == 2
        fwrite(id, [9, 8 * numel(value)], 'uint32');
        fwrite(id, imag(value), 'double');
    end
    total = total + 8 + bytes;
end
check_written(id, file, total);
end


% The command

function [status, message] = airbed(command, words, scratch)
% Run it, and pass on its warnings. MESSAGE says why it failed. The words go through a script, since
% MATLAB's SYSTEM takes only short lines, and hands them to whichever shell the user has.
if isempty(command)
    command = default_command();
end
% MATLAB puts its own libraries on this path, and they break Python. The user's entries stay.
libraries = strsplit(getenv('LD_LIBRARY_PATH'), ':');
libraries = strjoin(libraries(cellfun(@isempty, strfind(libraries, '/glnxa64'))), ':');
environment = 'unset LD_LIBRARY_PATH';
if ~isempty(libraries)
    environment = ['export LD_LIBRARY_PATH=' quoted(libraries)];
end
words = cellfun(@quoted, [{command}, words], 'UniformOutput', false);
script = [scratch '/command.sh'];
streams = ['exec < /dev/null > ' quoted([scratch '/out']) ' 2> ' quoted([scratch '/err'])];
write_text(script, sprintf('%s\n', streams, environment, 'export PYTHONIOENCODING=utf-8', ...
                           ['exec ' strjoin(words, ' ')]));
[status, ~] = system(['exec /bin/sh ' quoted(script)]);

said = strsplit(read_text([scratch '/err']), newline, 'CollapseDelimiters', false);
first = find(strncmp(said, 'Error: ', 7), 1);
warned = strncmp(said, 'Warning: ', 9);
for n = find(warned)
    warning('airbed:warning', '%s', said{n}(10:end));
end
if status == 126 || status == 127
    message = sprintf(['Cannot start %s. Give its path as ''command'', such as ' ...
                       '''/home/me/airbed/.venv/bin/airbed''.\n%s'], command, strjoin(said, newline));
elseif isempty(first)
    message = sprintf('%s ended with the status %d.\n%s%s', command, status, ...
                      strjoin(said(~warned), newline), read_text([scratch '/out']));
else
    message = strjoin(said(first:end), newline);
    message = message(8:end);
end
message = strtrim(message);
end

function command = default_command()
% The one on the search path, or else that of the clone in which this file lies.
command = 'airbed';
clone = fileparts(fileparts(fileparts(mfilename('fullpath'))));
if ~shell('command -v airbed') && isfile([clone '/airbed/api.py']) && isfile([clone '/.venv/bin/airbed'])
    command = [clone '/.venv/bin/airbed'];
end
end

function word = quoted(text)
% One word that no shell interprets. The C shell reads an exclamation mark even between quotes.
word = ['''' strrep(strrep(text, '''', '''\'''''), '!', '''\!''') ''''];
end

function worked = shell(line)
[status, ~] = system(['exec /bin/sh -c ' quoted(['exec < /dev/null > /dev/null 2>&1; ' line])]);
worked = status == 0;
end

function shell_or_fail(line, message)
if ~shell(line)
    refuse('%s', message);
end
end


% Files. The shell makes and removes them, as DELETE, RMDIR and DIR take some paths for patterns.

function name = temporary_name()
name = path_of('tempdir', tempname(tempdir));
end

function yes = has_results(folder)
yes = isfile([folder '/results.npz']) || shell(['ls ' quoted(folder) '/parts/drops-*.npz']);
end

function clean_up(undo, scratch, folder)
% Remove what this call made, but for a run that is kept.
shell(['rm -rf ' quoted(scratch)]);
if isKey(undo, 'temporary') && undo('temporary')
    shell(['rm -rf ' quoted(folder)]);
elseif ~has_results(folder)
    if isKey(undo, 'setups')
        shell(['rm -f ' quoted([folder '/setups.mat'])]);
    end
    if isKey(undo, 'folder')
        shell(['rmdir ' quoted(folder)]);  % only if it is empty
    end
end
end

function [id, closer] = opened(file)
id = fopen(file, 'w', 'ieee-le');
if id < 0
    error('airbed:runFailed', 'Cannot write %s.', file);
end
closer = onCleanup(@() fclose(id));
end

function check_written(id, file, bytes)
if fseek(id, 0, 'eof') ~= 0 || ftell(id) ~= bytes
    error('airbed:runFailed', 'Cannot write all of %s. Is the disk full?', file);
end
end

function write_text(file, text)
[id, closer] = opened(file);
bytes = unicode2native(text, 'UTF-8');
fwrite(id, bytes, 'uint8');
check_written(id, file, numel(bytes));
end

function bytes = read_bytes(file)
% None if there is no such file.
bytes = zeros(1, 0, 'uint8');
if isfile(file)
    id = fopen(file, 'r');
    if id >= 0
        bytes = reshape(fread(id, Inf, '*uint8'), 1, []);
        fclose(id);
    end
end
end

function text = read_text(file)
text = '';
bytes = read_bytes(file);
if ~isempty(bytes)
    text = native2unicode(bytes, 'UTF-8');
end
end

function refuse(varargin)
error('airbed:badInput', varargin{:});
end
