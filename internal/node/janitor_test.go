package node

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// wantWhole waits until a node has settled, and checks that it then has a usable
// container for each of some names, and a name for each container. It returns those.
func wantWhole(t *testing.T, n *ClusterNode, names ...string) (paths []string) {
	t.Helper()
	for _, c := range settle(t, n).Containers[1:] {
		paths = append(paths, string(c.Path))
	}
	for _, name := range names {
		must(t, n.volume.Refresh(t.Context(), name))
		top, err := n.forest.Resolve(name)
		switch listed := slices.Contains(paths, name); {
		case listed && err == nil:
			_, err = n.volume.Create(t.Context(), meta.Create{Dir: top.Ino, Name: "f", Mode: meta.TypeRegular})
			must(t, err)
		case listed || !errors.Is(err, meta.ErrNotFound):
			t.Errorf("the containers are %q, and %q gives %v", paths, name, err)
		}
	}
	return paths
}

func TestTheJanitorFinishesOrUndoes(t *testing.T) {
	t.Parallel()
	n, ctx := open(t, newDisk(), "ash", nil), t.Context()
	begin := func(dir meta.Ino, name string) ident.Container {
		id, err := n.found(ctx, meta.Charter{Dir: dir, Name: name, Mode: containerMode}, hc.Policy{})
		must(t, err)
		return id
	}
	sealed := begin(meta.Root, "sealed")
	must(t, n.finish(ctx, sealed))
	must(t, n.seal(ctx, n.host.Epoch(), sealed))
	begin(meta.TopOf(sealed), "orphan")
	begin(meta.Root, "twice")
	begin(meta.Root, "twice")
	must(t, n.refresh(ctx))
	if n.observe().Settled {
		t.Error("it has settled with containers half made")
	}
	if got := wantWhole(t, n, "/sealed", "/twice"); !slices.Equal(got, []string{"/twice"}) {
		t.Errorf("the containers are %q", got)
	}
}

func TestAContainerIsWholeOrGoneAfterACrash(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var crashes []*disktest.Mem
	d, rng := newDisk(), rand.New(rand.NewPCG(1, 2))
	n := open(t, d, "ash", nil)
	settle(t, n)
	d.OnSync(func() {
		mu.Lock()
		defer mu.Unlock()
		crashes = append(crashes, d.Crash(rng))
	})
	must(t, n.CreateContainer(t.Context(), "/p", control.Policy{}, control.Owner{}))
	must(t, n.RemoveContainer(t.Context(), "/p"))
	must(t, n.tearDown())

	var restarts sync.WaitGroup // most of their time is the janitor's patience
	for i, d := range crashes {
		restarts.Go(func() {
			t.Run(fmt.Sprint("sync ", i), func(t *testing.T) { wantWhole(t, open(t, d, "", nil), "/p") })
		})
	}
	restarts.Wait()
}

func TestAContainerBelongsToItsMaker(t *testing.T) {
	n, ctx := open(t, newDisk(), "ash", nil), t.Context()
	_, err := n.volume.Create(ctx, meta.Create{Dir: meta.Root, Name: "team", Mode: meta.TypeDir | 0o2775, GID: 9})
	must(t, err)
	for name, want := range map[string][3]uint32{"/own": {7, 8, 0o755}, "/team/shared": {7, 9, 0o2755}} {
		must(t, n.CreateContainer(ctx, name, control.Policy{}, control.Owner{UID: 7, GID: 8}))
		top, err := n.forest.Resolve(name)
		if got := [3]uint32{top.UID, top.GID, top.Mode &^ meta.TypeDir}; err != nil || got != want {
			t.Errorf("%s has the owner, group and mode %o (error %v), want %o", name, got, err, want)
		}
	}
}
