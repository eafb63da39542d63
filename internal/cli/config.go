package cli

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	configFlag   = "config"
	systemConfig = "/etc/fluidfs/config.toml"
)

// Annotations of flags.
const (
	keysKey   = "keys"   // on --config: all that its file may set
	pathKey   = "path"   // the value is a path on this machine
	originKey = "origin" // the variable, or the file and line, that set it
)

// ConfigFlag adds --config to flags, whose file may then set any of keys that the
// command has too. A program that only shares the file passes nil: it takes the data
// directory, and leaves the other keys for their owner to check.
func ConfigFlag(flags, keys *pflag.FlagSet) {
	flags.String(configFlag, "", "read settings from this TOML `FILE` (default $XDG_CONFIG_HOME/fluidfs/config.toml, else for root "+systemConfig+")")
	if keys == nil {
		return
	}
	var names []string
	keys.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != configFlag {
			names = append(names, flag.Name)
		}
	})
	annotate(flags.Lookup(configFlag), keysKey, names...)
}

// Paths marks flags that name files. In a configuration file, which no shell has
// seen, those start at its own directory or, with ~/, at the home directory.
func Paths(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		annotate(flags.Lookup(name), pathKey)
	}
}

// readConfig gives each flag that is still unset its value from the file.
func readConfig(flags *pflag.FlagSet) error {
	config := flags.Lookup(configFlag)
	if config == nil {
		return nil
	}
	keys, checks := config.Annotations[keysKey]
	if !checks && flags.Changed(dataFlag) {
		return nil
	}
	file := config.Value.String()
	if config.Changed && file == "" {
		return errors.New("--config is empty: name a file, or /dev/null for none")
	} else if file == "" {
		if file = findConfig(); file == "" {
			return nil
		}
	}
	settings, err := readSettings(file)
	if err != nil {
		return err
	}
	var errs []error
	for _, s := range settings {
		origin := fmt.Sprintf("%s, line %d", Name(file), s.line)
		switch flag := flags.Lookup(s.key); {
		case checks && !slices.Contains(keys, s.key):
			errs = append(errs, fmt.Errorf("%s: unknown key %q: %s", origin, s.key, suggest(s.key, keys)))
		case flag == nil, flag.Changed, !checks && s.key != dataFlag:
		default:
			if err := s.apply(flag, filepath.Dir(file)); err != nil {
				errs = append(errs, fmt.Errorf("%s: %s: %w", origin, s.key, err))
			}
			annotate(flag, originKey, origin)
		}
	}
	return errors.Join(errs...)
}

// findConfig keeps users from the system's file, whose data directory is not theirs.
func findConfig() string {
	var files []string
	if base := os.Getenv("XDG_CONFIG_HOME"); filepath.IsAbs(base) {
		files = append(files, filepath.Join(base, "fluidfs", "config.toml"))
	} else if home, err := os.UserHomeDir(); err == nil {
		files = append(files, filepath.Join(home, ".config", "fluidfs", "config.toml"))
	}
	if os.Geteuid() == 0 {
		files = append(files, systemConfig)
	}
	for _, file := range files {
		// A directory of ours that cannot be entered may hide settings, such as a key.
		_, err := os.Lstat(file)
		if _, above := os.Lstat(filepath.Dir(file)); err == nil || above == nil && !errors.Is(err, os.ErrNotExist) {
			return file
		}
	}
	return ""
}

func (s setting) apply(flag *pflag.Flag, dir string) error {
	flag.Changed = true
	if list, ok := flag.Value.(pflag.SliceValue); ok {
		return list.Replace(s.values)
	} else if s.isList {
		return errors.New("give one value, not a list")
	}
	value := s.values[0]
	if _, isPath := flag.Annotations[pathKey]; isPath && value != "" && !filepath.IsAbs(value) {
		if rest, found := strings.CutPrefix(value, "~/"); found {
			home, err := os.UserHomeDir()
			if err != nil {
				return err
			}
			dir, value = home, rest
		}
		value = filepath.Join(dir, value)
	}
	err := flag.Value.Set(value)
	if want, known := expectations[flag.Value.Type()]; known && err != nil {
		return fmt.Errorf("%q will not do: write %s", value, want)
	}
	return err
}

// expectations stand in for the errors of strconv and time, which name no remedy.
var expectations = map[string]string{
	"bool": "true or false", "int": "a whole number", "float64": "a number", "duration": `a duration such as "30s" or "1h30m"`,
}

func suggest(key string, keys []string) string {
	// Cobra measures how far a word is from the names of commands.
	known := &cobra.Command{SuggestionsMinimumDistance: 2}
	for _, name := range keys {
		known.AddCommand(&cobra.Command{Use: name, Run: func(*cobra.Command, []string) {}})
	}
	if near := known.SuggestionsFor(strings.TrimLeft(key, "-")); len(near) > 0 {
		return "did you mean " + strings.Join(near, " or ") + "?"
	}
	return "the keys are the flags of fluidfs mount, without the dashes in front"
}

var flagPattern = regexp.MustCompile(`--[a-z-]+`)

// withOrigins says where the flags that a message names were set, if not on the command line.
func withOrigins(message string, flags *pflag.FlagSet) string {
	named := flagPattern.FindAllString(message, -1)
	flags.VisitAll(func(flag *pflag.Flag) {
		if origin := flag.Annotations[originKey]; origin != nil && slices.Contains(named, "--"+flag.Name) {
			message += fmt.Sprintf(" (%s is set in %s)", flag.Name, origin[0])
		}
	})
	return message
}

func annotate(flag *pflag.Flag, key string, values ...string) {
	if flag.Annotations == nil {
		flag.Annotations = map[string][]string{}
	}
	flag.Annotations[key] = values
}
