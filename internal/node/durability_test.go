package node

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func randomText(seed byte, n int) string {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

func (c *computer) createKept(name string, d control.Durability) error {
	return c.CreateContainer(c.w.t.Context(), name, control.Policy{Durability: d}, control.Owner{})
}

func (c *computer) keepAs(name string, d control.Durability) error {
	return c.AmendPolicy(c.w.t.Context(), name, control.Amendment{Durability: &d})
}

func (c *computer) wantContent(name, want string) {
	c.w.t.Helper()
	c.w.eventually(func() error {
		got, err := c.read(name)
		if err == nil && got == "" {
			return fmt.Errorf("%s has yet to see what was written to %s", c.Name, name)
		} else if err == nil && got != want {
			c.w.t.Fatalf("%s read %d wrong bytes of %s", c.Name, len(got), name)
		}
		return err
	})
}

// packBytes is the length of all the packs on some nodes' disks.
func packBytes(t *testing.T, computers []*computer) (sum int) {
	for _, c := range computers {
		names, err := c.disk.List(packsDir)
		must(t, err)
		for _, name := range names {
			pack, err := disk.ReadFile(c.disk, packsDir+"/"+name)
			must(t, err)
			sum += len(strings.TrimRight(string(pack), "\x00")) // less the room that is made ahead, once
		}
	}
	return sum
}

func TestBytesOnDiskPerByteStored(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		for i := range 7 {
			w.join(fmt.Sprint("site", i), false, nil)
		}
		cores, writer := slices.Clone(w.computers), w.edge("writer")
		for _, data := range []int{2, 4, 6} {
			code, content := fmt.Sprint(data, "+1"), randomText(byte(data), 4<<20)
			w.must(cores[0].createKept("/"+code, control.Durability{Erasure: code}))
			w.settle()
			before := packBytes(t, cores)
			w.eventually(func() error { return writer.write("/"+code+"/f", content) })
			writer.commit()
			w.settle()
			got, want := float64(packBytes(t, cores)-before)/float64(len(content)), float64(data+1)/float64(data)
			if t.Logf("%s: %.4f", code, got); got < want || got > 1.05*want {
				t.Errorf("%s takes %.3f bytes on disk for each, want %.3f", code, got, want)
			}
		}
	})
}

func TestCodedContentOutlivesItsSites(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		a, b, c := w.core("a"), w.core("b"), w.core("c")
		before, moved, during := randomText(1, 600<<10), randomText(2, 200<<10), randomText(3, 200<<10)
		w.must(c.write("/before", before), c.createKept("/two", control.Durability{Copies: 2, At: "c,b"}), c.write("/two/f", moved))
		w.must(a.keepAs("/", control.Durability{Erasure: "2+1"}), c.rename("/two/f", "/moved", meta.RenameMode(0)))
		c.commit()
		w.settle()

		time.Sleep(2 * time.Minute) // its leases run out
		c.kill()
		w.eventually(func() error { return a.put("/during", during, writing{truncate: true, fsync: true}) })
		_, err := a.RemoveNode(t.Context(), "c", false, func(control.Progress) {})
		if err == nil || !strings.Contains(err.Error(), "2+1") {
			t.Fatalf("removing the last node of a needed site gave %v", err)
		}
		d := w.join("d", false, nil)
		w.must(a.keepAs("/two", control.Durability{Copies: 2}))
		w.eventually(func() error {
			_, err := a.RemoveNode(t.Context(), "c", false, func(control.Progress) {})
			return err
		})
		w.settle()
		if sites := a.status().Containers[0].Sites; !slices.Equal(sites, []string{"a", "b", "d"}) {
			t.Fatalf("the fragments are at %v", sites)
		}
		a.kill()
		for name, content := range map[string]string{"/before": before, "/moved": moved, "/during": during} {
			b.wantContent(name, content)
			d.wantContent(name, content)
		}
	})
}

func TestAPolicyThatCannotBeMetIsRefused(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		a, _, _ := w.core("a"), w.core("b"), w.core("b2", atSite("b"))
		epoch := a.status().Epoch
		for reason, d := range map[string]control.Durability{
			`2+1 fragments, each at a site of its own, when the sites for it are ["a" "b"]`: {Erasure: "2+1"},
			"as 3 copies":       {Copies: 3},
			`unknown site "x"`:  {Copies: 2, At: "a,x"},
			`names "a" twice`:   {Copies: 2, At: "a,a"},
			"it names 1":        {Copies: 2, At: "a"},
			`--at "" will not`:  {Copies: 2, At: "a,"},
			"give --copies or":  {At: "a"},
			"one of the two":    {Copies: 2, Erasure: "2+1"},
			"--copies -1":       {Copies: -1},
			"--copies 258":      {Copies: 258},
			`--erasure "1+1"`:   {Erasure: "1+1"},
			`--erasure "2+0"`:   {Erasure: "2+0"},
			`--erasure "2"`:     {Erasure: "2"},
			`--erasure "250+9"`: {Erasure: "250+9"},
		} {
			for _, err := range []error{a.createKept("/p", d), a.keepAs("/", d)} {
				if err == nil || !strings.Contains(err.Error(), reason) {
					t.Errorf("%+v gave %v, want %q", d, err, reason)
				}
			}
		}
		if now := a.status().Epoch; now != epoch {
			t.Errorf("the epoch went from %d to %d", epoch, now)
		}
	})
}

func TestEdgesUseCodedContent(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.core("a"), w.core("b"), w.core("c")
		w.must(a.keepAs("/", control.Durability{Erasure: "2+1"}))
		writer, carrier := w.edge("writer"), w.edge("carrier")
		pinned, offline := randomText(1, 900<<10), randomText(2, 900<<10)
		w.must(a.write("/pinned", pinned))
		a.commit()
		w.eventually(func() error { return writer.pin("/pinned") })

		w.cut(writer, carrier)
		writer.wantContent("/pinned", pinned)
		w.must(writer.write("/offline", offline))
		carrier.wantContent("/offline", offline)
		time.Sleep(time.Minute)
		writer.kill()
		w.heal(carrier)
		b.wantContent("/offline", offline)
		w.settle()
		carrier.kill()
		a.kill()
		w.computers[2].wantContent("/offline", offline)
	})
}

func TestOpeningACodedFileFetchesIt(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, _ := w.core("a"), w.core("b"), w.core("c")
		w.must(a.keepAs("/", control.Durability{Erasure: "2+1"}), a.write("/f", randomText(1, 2<<20)))
		a.commit()
		w.settle()
		before := b.store.Usage().CachedBytes
		h, _, err := b.openFile("/f", volume.Access{})
		w.must(err)
		time.Sleep(3 * wideDelay) // a round trip and a half
		if fetched := b.store.Usage().CachedBytes - before; fetched < 2<<20 {
			w.t.Errorf("%d bytes have come", fetched)
		}
		w.must(h.Release(w.t.Context()))
	})
}
