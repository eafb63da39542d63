package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxConfigBytes = 1 << 20

// setting is one key of a configuration file, with its values as flags take them.
type setting struct {
	line   int
	key    string
	values []string
	isList bool
}

func readSettings(file string) ([]setting, error) {
	text, err := readText(file)
	if err != nil {
		return nil, fmt.Errorf("cannot read the configuration file %q: %w", file, err)
	}
	settings, line, err := parseSettings(text)
	if err != nil {
		return nil, fmt.Errorf("%s, line %d: %w", Name(file), line, err)
	}
	return settings, nil
}

// readText takes a file to be UTF-8, unless a byte-order mark says otherwise.
func readText(file string) ([]byte, error) {
	f, err := os.Open(file)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), maxConfigBytes+1))
	if len(text) > maxConfigBytes {
		return nil, fmt.Errorf("it has more than %v", Size(maxConfigBytes))
	}
	return text, err
}

// parseSettings returns the line of an error beside it. It walks the syntax, since
// decoding keeps no lines.
func parseSettings(text []byte) (settings []setting, line int, _ error) {
	for i, row := range strings.Split(string(text), "\n") {
		if strings.ToValidUTF8(row, "") != row || strings.ContainsRune(row, 0) {
			return nil, i + 1, errors.New("this is not UTF-8: save the file in that encoding")
		}
	}
	if err := toml.Unmarshal(text, new(struct{})); err != nil {
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ = at.Position()
		}
		return nil, line, fmt.Errorf(`%w; write each key once, as in: cache-size = "10GiB"`, err)
	}
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		expression := parser.Expression()
		var parts []string
		for key := expression.Key(); key.Next(); {
			parts, line = append(parts, string(key.Node().Data)), parser.Shape(key.Node().Raw).Start.Line
		}
		s := setting{line: line, key: strings.Join(parts, ".")}
		if expression.Kind != unstable.KeyValue {
			return nil, line, fmt.Errorf("unknown table [%s]: the file has only keys, so remove this line", s.key)
		}
		if err := s.add(expression.Value()); err != nil {
			return nil, line, fmt.Errorf("%s: %w", s.key, err)
		}
		settings = append(settings, s)
	}
	return settings, line, parser.Error()
}

func (s *setting) add(value *unstable.Node) error {
	switch {
	case value.Kind == unstable.Array && !s.isList:
		s.isList = true
		for items := value.Children(); items.Next(); {
			if err := s.add(items.Node()); err != nil {
				return err
			}
		}
	case value.Kind == unstable.String, value.Kind == unstable.Bool:
		s.values = append(s.values, string(value.Data))
	case value.Kind == unstable.Integer, value.Kind == unstable.Float:
		s.values = append(s.values, strings.ReplaceAll(string(value.Data), "_", ""))
	default:
		return errors.New("give text in quotes, a number, true or false")
	}
	return nil
}
