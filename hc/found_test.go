package hc

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestFoundIsRepeatableAfterACrash(t *testing.T) {
	simulate(t, 1, func(t *testing.T, w *world) {
		n, disk := w.nodes[0], disktest.New()
		log, state := openDBs(t, disk)
		var wrecks []*disktest.Mem
		disk.OnSync(func() {
			wrecks = append(wrecks, disk.Clone(), disk.Crash(nil), disk.Crash(rand.New(rand.NewPCG(1, 2))))
		})
		check(t, Found(log, state, n.Node, []byte("genesis")))
		closeDBs(log, state)

		for _, wreck := range wrecks {
			clear(w.orders)
			w.acked, w.committed = nil, 0
			n.crash(wreck)
			for range 2 { // the second time it has work to leave alone
				log, state := openDBs(t, n.disk)
				check(t, Found(log, state, n.Node, []byte("genesis")))
				closeDBs(log, state)
				n.start()
				n.commit(1)
				w.checkConverged()
				n.crash(n.disk)
			}
			n.start()
		}
	})
}

func TestOpenRefuses(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"upgrade FluidFS": func(c *Config) { check(t, put(c.State, key(tagVersion), []byte{formatVersion + 1})) },
		"log is missing":  func(c *Config) { c.Log = memoryDB(t) },
		"is damaged":      func(c *Config) { check(t, put(c.Log, key(tagEntry, uint64(ident.Top), 2), []byte{1})) },
		"not a member":    func(c *Config) { c.Self = 0 },
		"welcome":         func(c *Config) { c.Welcome = []byte{formatVersion + 1} },
	} {
		cfg := Config{Self: 1, Log: memoryDB(t), State: memoryDB(t), Network: &meshNetwork{links: map[ident.Node]*link{}}, Machine: func(GroupID) Machine { return &ledger{} }}
		check(t, Found(cfg.Log, cfg.State, Node{Name: "n1"}, []byte("genesis")))
		spoil(&cfg)
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
