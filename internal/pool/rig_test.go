package pool

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const container = ident.Top + 1

var top = meta.TopOf(container)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// pass lets time go by, and everything come to rest.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// core is a log that commits whatever reaches it.
type core struct {
	t testing.TB

	mu       sync.Mutex
	commands [][]byte // nil for a failover
	nodes    []*node
	loses    func(meta.Command) bool
	removed  []ident.Node
}

func newCore(t testing.TB) *core {
	charter := meta.Charter{Container: container, Mode: 0o755, Dir: meta.Root, Name: "c"}
	return &core{t: t, commands: [][]byte{charter.Genesis(time.Unix(1, 0))}}
}

func (c *core) commit(command []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.commands = append(c.commands, command)
	for _, n := range c.nodes {
		n.fed.Ring()
	}
}

func (c *core) length() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.commands)
}

func (c *core) lose(which func(meta.Command) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loses = which
}

// failOver cuts the log back. No node may be online.
func (c *core) failOver(length int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.commands = append(c.commands[:length:length], nil)
	for _, n := range c.nodes {
		n.cutBack = true
	}
}
