package hc

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Few names, so that calls meet.
const (
	fsContainers = 3
	namesPerDir  = 2
)

// fsName is a name in the top directory of one of the containers.
type fsName int

func firstNameIn(id GroupID) fsName { return fsName(id-ident.Top) * namesPerDir }

func (n fsName) container() GroupID { return ident.Top + GroupID(n/namesPerDir) }
func (n fsName) dir() meta.Ino      { return meta.TopOf(n.container()) }
func (n fsName) base() string       { return string(rune('a' + n%namesPerDir)) }
func (n fsName) String() string     { return fmt.Sprintf("%d/%s", n.container(), n.base()) }

// fsFile is what a name holds; the zero value is nothing. No two writes have the same size.
type fsFile struct {
	ino  meta.Ino
	size int64
	hops uint64
}

// fsState is the model: all containers as one value, so that a rename between
// two of them is one step.
type fsState [fsContainers * namesPerDir]fsFile

type fsVerb string

const (
	fsStat   fsVerb = "stat"
	fsList   fsVerb = "list" // the directory of the name
	fsCreate fsVerb = "create"
	fsRemove fsVerb = "remove"
	fsRename fsVerb = "rename"
	fsWrite  fsVerb = "write"
)

type fsCall struct {
	verb     fsVerb
	name, to fsName
	mode     meta.RenameMode
	file     fsFile // that is created, or that a write starts from
	size     int64  // that is written
}

type fsResult struct {
	err     error
	files   [namesPerDir]fsFile // that were read
	pending bool                // the caller crashed, and never heard
}

// after returns the state that a call leaves, and the results that it may have.
func (s fsState) after(c fsCall) (fsState, []fsResult) {
	var refusals []fsResult
	refuseIf := func(condition bool, err error) {
		if condition {
			refusals = append(refusals, fsResult{err: err})
		}
	}
	next, done, none := s, fsResult{}, fsFile{}
	switch c.verb {
	case fsStat:
		done.files[0] = s[c.name]
	case fsList:
		copy(done.files[:], s[firstNameIn(c.name.container()):])
	case fsCreate:
		refuseIf(s[c.name] != none, meta.ErrExists)
		next[c.name] = c.file
	case fsRemove:
		refuseIf(s[c.name] == none, meta.ErrNotFound)
		next[c.name] = none
	case fsRename:
		refuseIf(s[c.name] == none, meta.ErrNotFound)
		refuseIf(s[c.to] != none && c.mode == meta.NoReplace, meta.ErrExists)
		next[c.name], next[c.to] = none, s[c.name]
		if c.name.container() != c.to.container() {
			next[c.to].hops++
		}
	case fsWrite:
		i := slices.IndexFunc(s[:], func(f fsFile) bool { return f.ino == c.file.ino })
		if i < 0 { // it has lost its name, so nobody can tell
			return s, []fsResult{done, {err: meta.ErrMovedOn}}
		}
		refuseIf(s[i] != c.file, meta.ErrMovedOn)
		next[i].size = c.size
	}
	if refusals != nil {
		return s, refusals
	}
	return next, []fsResult{done}
}

var stateSeed = maphash.MakeSeed()

var fsModel = porcupine.NondeterministicModel{
	Init: func() []any { return []any{fsState{}} },
	Step: func(state, call, result any) []any {
		next, allowed := state.(fsState).after(call.(fsCall))
		switch r := result.(fsResult); {
		case r.pending:
			return []any{state, next}
		case slices.Contains(allowed, r):
			return []any{next}
		}
		return nil
	},
	Equal: func(a, b any) bool { return a == b },
	Hash:  func(state any) uint64 { return maphash.Comparable(stateSeed, state.(fsState)) },
}

var (
	errNotLinearizable = errors.New("porcupine finds the history not linearizable")
	errUndecided       = errors.New("porcupine could not decide in time: make the history smaller")
)

// linearizable must be called outside of a world, whose clock stands still.
func linearizable(history []porcupine.Operation) error {
	switch porcupine.CheckOperationsTimeout(fsModel.ToModel(), history, 30*time.Second) {
	case porcupine.Ok:
		return nil
	case porcupine.Illegal:
		return errNotLinearizable
	}
	return errUndecided
}

func TestModelRefusesWhatAFileSystemMustNotDo(t *testing.T) {
	here, there := firstNameIn(1), firstNameIn(2)
	f, moved, written := fsFile{ino: 7}, fsFile{ino: 7, hops: 1}, fsFile{ino: 7, size: 1}
	type ops = []porcupine.Operation
	op := func(from, to int64, c fsCall, r fsResult) porcupine.Operation {
		return porcupine.Operation{Call: from, Return: to, Input: c, Output: r}
	}
	sees := func(at int64, name fsName, f fsFile) porcupine.Operation {
		return op(at, at, fsCall{verb: fsStat, name: name}, fsResult{files: [namesPerDir]fsFile{f}})
	}
	create := op(0, 1, fsCall{verb: fsCreate, name: here, file: f}, fsResult{})
	rename := op(2, 9, fsCall{verb: fsRename, name: here, to: there}, fsResult{})
	write := fsCall{verb: fsWrite, file: f, size: 1}
	pending := op(2, 9, write, fsResult{pending: true})
	for _, test := range []struct {
		what    string
		history ops
		want    error
	}{
		{"a rename", ops{rename, sees(3, here, f), sees(4, there, moved)}, nil},
		{"a file in both places", ops{rename, sees(3, there, moved), sees(4, here, f)}, errNotLinearizable},
		{"a file in neither", ops{rename, sees(3, here, fsFile{}), sees(4, there, fsFile{})}, errNotLinearizable},
		{"a stale read", ops{sees(2, here, fsFile{})}, errNotLinearizable},
		{"two writes on one base", ops{op(2, 9, write, fsResult{}), op(2, 9, write, fsResult{})}, errNotLinearizable},
		{"a pending write that is made", ops{pending, sees(3, here, f), sees(4, here, written)}, nil},
		{"a pending write that is not", ops{pending, sees(10, here, f)}, nil},
		{"a pending write that is undone", ops{pending, sees(3, here, written), sees(4, here, f)}, errNotLinearizable},
	} {
		if err := linearizable(append(test.history, create)); !errors.Is(err, test.want) {
			t.Errorf("%s: got %v, want %v", test.what, err, test.want)
		}
	}
}
