package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"
)

// The files of a history. The first is written in place and never moved; the
// others are replaced and moved, and never written.
var historyFiles = [...]string{"p/in-place", "p/a", "p/b", "q/c"}

type call struct {
	verb     string
	from, to int
	value    string
}

// contents is the model's state: each file's value, or "" if it is absent.
type contents [len(historyFiles)]string

var directoryModel = porcupine.Model{
	Init: func() any { return contents{} },
	Step: func(state, input, output any) (bool, any) {
		s, c := state.(contents), input.(call)
		switch {
		case c.verb == "read":
			return output == s[c.from], s
		case c.verb != "rename":
			s[c.to] = c.value
		case output == "":
			return s[c.from] == "", s
		case output == "taken":
			return s[c.to] != "", s
		case s[c.from] == "" || s[c.to] != "":
			return false, s
		default:
			s[c.to], s[c.from] = s[c.from], ""
		}
		return output == "done", s
	},
}

func (c call) run(n *node) (result string, err error) {
	from, to := n.path(historyFiles[c.from]), n.path(historyFiles[c.to])
	result = "done"
	switch c.verb {
	case "read":
		var data []byte
		data, err = os.ReadFile(from)
		result = string(data)
	case "write":
		var f *os.File
		if f, err = os.OpenFile(to, os.O_WRONLY, 0); err == nil {
			_, err = f.WriteString(c.value)
			err = errors.Join(err, f.Close())
		}
	case "replace":
		err = errors.Join(os.WriteFile(n.path(n.name, "new"), []byte(c.value), 0o644), os.Rename(n.path(n.name, "new"), to))
	case "rename":
		// Without the flag, a kernel that finds the file under both names, one
		// after the other, reports success by itself.
		err = unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	}
	if errors.Is(err, fs.ErrExist) {
		return "taken", nil
	}
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return result, err
}

// TestHistoriesAreLinearizable has three mounts open, close and rename the same
// files. Each round is in new directories, so that it passes from one node's lease
// through recalls to contention.
func TestHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	c := threeVoters(t)
	for round := range uint64(8) {
		shell(t, c.nodes[round%3].mount, "rm -rf p q; mkdir -p p q n1 n2 n3; touch p/in-place")
		var clients sync.WaitGroup
		var mu sync.Mutex
		var history []porcupine.Operation
		start := time.Now()
		for id, n := range c.nodes {
			rng := rand.New(rand.NewPCG(round, uint64(id)))
			clients.Go(func() {
				for i := range 60 {
					op := call{verb: "read", from: rng.IntN(len(historyFiles)), value: fmt.Sprintf("%d-%04d", id, i)}
					// Rounds differ in how long readers get to keep their caches.
					switch moved := 1 + rng.IntN(3); rng.IntN([]int{4, 24}[round%2]) {
					case 0:
						op.verb = "write"
					case 1:
						op.verb, op.to = "replace", moved
					case 2:
						op.verb, op.from, op.to = "rename", moved, 1+moved%3
					}
					began := time.Since(start)
					result, err := op.run(n)
					if err != nil {
						t.Errorf("%+v on %s: %v", op, n.name, err)
					}
					mu.Lock()
					history = append(history, porcupine.Operation{
						ClientId: id, Input: op, Call: int64(began), Output: result, Return: int64(time.Since(start)),
					})
					mu.Unlock()
				}
			})
		}
		if clients.Wait(); !porcupine.CheckOperations(directoryModel, history) {
			for _, op := range history {
				t.Logf("%+v", op)
			}
			t.Fatalf("round %d is not linearizable", round)
		}
	}
}
