package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
)

// step is one row of a table. Steps run in order in one directory, and each may
// rely on those before it in its groups.
type step struct {
	name   string
	groups []string

	cold           bool // it only reads, and starts with nothing cached
	untilCommitted bool // its time includes making its changes durable

	prepare func(ctx context.Context) error // optional, untimed
	run     work
	check   work // untimed; nil where run, or the next step, sees all of the result
}

type work func(ctx context.Context, in inputs, dir string) error

// inputs is the data of one round, which shares no content with any other.
type inputs struct {
	tree  *tree
	noise *noise

	bigBytes         int64
	reads, commits   int
	files, fileBytes int
}

const bigReadStep = "cold big read"

func everydaySteps(groups []string) []step {
	steps := []step{
		{name: "untar, until committed", groups: []string{"tree", "git"}, run: untar, untilCommitted: true},
		{name: "cold walk", groups: []string{"tree"}, run: walkTree, cold: true},
		{name: "cold tree read", groups: []string{"tree"}, run: readTree, cold: true},
		{name: "git commit", groups: []string{"git"}, run: gitCommit, check: checkGitCommit},
		{name: "git status", groups: []string{"git"}, run: gitStatus},
		{name: "remove", groups: []string{"tree", "git"}, run: removeTree, check: checkEmpty},
		{name: "big write", groups: []string{"big"}, run: writeBig},
		{name: bigReadStep, groups: []string{"big"}, run: readBig, cold: true},
		{name: "cold random reads", groups: []string{"big"}, run: readRandomly, cold: true},
		{name: "edit and fsync", groups: []string{"big"}, run: editBig, check: checkEdits},
		{name: "SQLite commits", groups: []string{"sqlite"}, run: sqliteCommits, check: checkSQLite},
	}
	return slices.DeleteFunc(steps, func(s step) bool {
		return !slices.ContainsFunc(s.groups, func(group string) bool { return slices.Contains(groups, group) })
	})
}

var errWrongResult = errors.New("wrong result")

func wrong(format string, args ...any) error {
	return fmt.Errorf("%w: %s", errWrongResult, fmt.Sprintf(format, args...))
}
