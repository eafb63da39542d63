package volume

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

func TestOnlyAStreamOfEventualOpsCrowdsAContainer(t *testing.T) {
	const changed, other meta.Ino = 2, 3
	var c contention
	now := time.Hour
	commit := func(swept bool) {
		now += calmAfter / 2
		c.observe(meta.Effects{Eventual: true, Swept: swept, Unleased: []meta.Ino{changed}}, true, now)
	}
	for _, swept := range []bool{true, false, true, false, false} {
		if commit(swept); c.crowded(now) || c.high(changed, now) {
			t.Fatal("one backlog has crowded it")
		}
	}
	for _, swept := range []bool{true, false, false, false} {
		if commit(swept); !c.crowded(now) || !c.high(changed, now) || c.high(other, now) {
			t.Fatal("leases are not narrow, or not kept to where no eventual op goes")
		}
	}
	if now += calmAfter; c.crowded(now) || c.high(changed, now) {
		t.Error("it is crowded after a calm")
	}
	if commit(true); c.crowded(now) {
		t.Error("sweeps from before the calm count")
	}
}
