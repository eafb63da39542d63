package fuse

import (
	"os"
	"strings"
)

// tableEntry is a line of the mount table.
type tableEntry struct{ number, dir, kind, source string }

var tableEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\043`, "#", `\134`, `\`)

// readMountTable lists a mount after those that it covers.
func readMountTable() ([]tableEntry, error) {
	text, err := os.ReadFile("/proc/self/mountinfo")
	return parseMountTable(string(text)), err
}

func parseMountTable(text string) (table []tableEntry) {
	for line := range strings.Lines(text) {
		before, after, _ := strings.Cut(line, " - ")
		if where, what := strings.Split(before, " "), strings.Split(after, " "); len(where) > 4 && len(what) > 1 {
			table = append(table, tableEntry{where[2], tableEscapes.Replace(where[4]), what[0], tableEscapes.Replace(what[1])})
		}
	}
	return table
}

// mountedAt returns the type and device number of the file system on top at a
// directory, if any.
func mountedAt(dir string) (kind, number string, err error) {
	table, err := readMountTable()
	for _, e := range table {
		if e.dir == dir {
			kind, number = e.kind, e.number
		}
	}
	return kind, number, err
}

// Sources returns the Options.Source of each FluidFS mount that this process sees.
func Sources() (sources []string, err error) {
	table, err := readMountTable()
	for _, e := range table {
		if e.kind == "fuse."+fsName {
			sources = append(sources, e.source)
		}
	}
	return sources, err
}
