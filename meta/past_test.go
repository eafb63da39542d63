package meta

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"
)

// diary is a container whose clock moves on with each op.
type diary struct {
	*away
	*Forest
	now time.Time
}

func newDiary(t failer) *diary {
	c := newContainer(t)
	d := &diary{away: c.live(), Forest: NewForest(), now: epoch}
	d.Replica(1).Advance(unreleased{c.store})
	d.try = func(change Change) error {
		op := c.op(1, change)
		d.now = d.now.Add(time.Millisecond)
		op.Time = d.now
		c.commit(Command{Origin: 1, Seen: op.Seq - 1, Ops: []Op{op}}.Encode())
		if refusal := must(c.Outcomes(1, 0))[op.Seq].Refusal; refusal != 0 {
			return refusal
		}
		return nil
	}
	return d
}

// sizes shows a past tree as "d/ d/f=3".
func sizes(p Past, top string) string {
	found := map[string]bool{}
	var visit func(name string, r Tenure) error
	visit = func(name string, r Tenure) error {
		relic := must(p.Relic(r))
		if !relic.IsDir() {
			found[fmt.Sprint(name[1:], "=", relic.Size)] = true
			return nil
		}
		found[name[1:]+"/"] = true
		_, err := p.List(r.Ino, func(r Tenure) error { return visit(path.Join(name, r.Name), r) })
		return err
	}
	must(0, p.Find(top, func(r Tenure) error { return visit(top, r) }))
	delete(found, "/")
	return strings.Join(slices.Sorted(maps.Keys(found)), " ")
}

func TestEveryMomentCanBeReadBack(t *testing.T) {
	for seed := range uint64(10) {
		r, d := rand.New(rand.NewPCG(seed, 1)), newDiary(t)
		was := map[time.Time]string{}
		for range 120 {
			stir(r, d.away)
			was[d.now] = sizes(latest{d.Forest}, "/")
		}
		for then, want := range was {
			if got := sizes(d.At(then), "/"); got != want {
				t.Fatalf("seed %d: at %v there was %q, not %q", seed, then.Sub(epoch), want, got)
			}
		}
	}
}

func TestLastDeletionIsUndone(t *testing.T) {
	for _, test := range []struct{ script, path, want string }{
		{"put f 1; save f 2; rm f", "/f", "f=2"},
		{"put f 1; rm f; put f 2; rm f", "/f", "f=2"},
		{"mkdir d; put d/old 1; put d/f 2; rm d/old | rm d/f; rm d", "/d", "d/ d/f=2"},
		{"mkdir d; put d/old 1; put d/f 2; rm d/old | rm d/f; rm d", "/d/old", "d/old=1"},
		{"mkdir d; put d/f 1; save d/g 2; save d/g 3; rm d/f | save d/g 4", "/d", "d/ d/f=1 d/g=4"},
		{"mkdir d; put d/f 1; put d/g 2; mv d/g g; rm d/f; rm d; mkdir d; put d/new 3", "/d", "d/ d/f=1 d/new=3"},
		{"put f 1; ln f g; rm f", "/", "f=1 g=1"},
		{"put f 1; save f 2; mv f g", "/f", ""},
	} {
		d := newDiary(t)
		for part := range strings.SplitSeq(test.script, "|") {
			d.run(part)
			d.now = d.now.Add(DeletionPause)
		}
		var got string
		if p, _, err := d.Undeleted(test.path); !errors.Is(err, ErrNotFound) {
			got = sizes(must(p, err), test.path)
		}
		if got != test.want {
			t.Errorf("%s: %s comes back as %q, want %q", test.script, test.path, got, test.want)
		}
	}
}

func TestRevisionsSpanInodesAndPages(t *testing.T) {
	d := newDiary(t)
	d.run("mkdir d; put d/f 1; put d/f 2; save d/f 3")
	d.run("mv d/f d/f~; put d/f 4; rm d/f~")             // as some editors save
	d.run("mv d/f g; put g 99; put d/f 5; rm d/f; rm d") // what it becomes elsewhere is not of this path
	d.run("mkdir d; put d/f 6")
	for name, want := range map[string]string{"/d/f": "6* -5 5 4 3 2 1", "/d": "-0 -f5 -f~3", "/g": "99* 4"} {
		for limit := 1; limit < 9; limit++ {
			var words []string
			for page := must(d.Revisions(name, nil, limit)); len(page) > 0; page = must(d.Revisions(name, &page[len(page)-1], limit)) {
				for _, r := range page {
					words = append(words, fmt.Sprint(map[bool]string{true: "-"}[r.Deleted], r.Name, r.Size, map[bool]string{true: "*"}[r.Current]))
				}
			}
			if got := strings.Join(words, " "); got != want {
				t.Errorf("%s, %d at a time: %q, want %q", name, limit, got, want)
			}
		}
	}
	if _, err := d.Revisions("/never", nil, 1); !errors.Is(err, ErrNotFound) {
		t.Errorf("a path that never was gives %v", err)
	}
}

func TestAVersionThatACopySharesIsOneRevision(t *testing.T) {
	c, a, b := apart(t, "put f 1")
	a.do("edit f 2").drain()
	b.do("edit f 3").drain()
	a.catchUp().do("mv f@B f").drain()
	f := NewForest()
	f.Replica(1).Advance(unreleased{c.store})
	for limit := 1; limit < 5; limit++ {
		var words []string
		for page := must(f.Revisions("/f", nil, limit)); len(page) > 0; page = must(f.Revisions("/f", &page[len(page)-1], limit)) {
			for _, r := range page {
				words = append(words, fmt.Sprint(r.Size, map[bool]string{true: "*"}[r.Current]))
			}
		}
		if slices.Sort(words); !slices.Equal(words, []string{"1", "2", "3*"}) {
			t.Errorf("%d at a time: %q", limit, words)
		}
	}
}

func TestOldContentGetsNoPrivileges(t *testing.T) {
	d := newDiary(t)
	then := d.run("put f 1").c.live()
	old := must(then.Resolve("f")).Version
	d.run(fmt.Sprint("put f 2; chmod f ", 0o6755, "; tag f ", CapabilityXattr))
	r := must(d.current("/f"))
	for _, test := range []struct {
		past       Past
		uid        uint32
		privileged bool
	}{{latest{d.Forest}, 0, true}, {latest{d.Forest}, 7, false}, {d.WithVersion(old), 0, false}} {
		relic := must(test.past.Relic(r))
		relic = relic.LimitedTo(test.uid, test.uid)
		if (relic.Mode&(setUID|setGID) != 0) != test.privileged || (len(relic.Xattrs) > 0) != test.privileged {
			t.Errorf("%T for user %d: mode %o with %v", test.past, test.uid, relic.Mode, relic.Xattrs)
		}
	}
}

func TestExpiredSavesGiveWayToEarlierOnes(t *testing.T) {
	for _, save := range []string{"put f.tmp N; mv f.tmp f", "mv f f~; put f N; rm f~", "put f N"} {
		d := newDiary(t)
		d.run("put f 1")
		var doomed Inode
		var then time.Time
		for _, size := range []string{"2", "3", "4"} {
			d.now = d.now.Add(time.Minute)
			if d.run(strings.ReplaceAll(save, "N", size)); size == "3" {
				doomed, then = must(d.c.Resolve("f")), d.now.Add(time.Second)
			}
		}
		d.expire(doomed)
		if got := sizes(d.At(then), "/"); got != "f=2" {
			t.Errorf("%s: there was %q", save, got)
		}
		must(0, d.At(then).Find("/f", func(r Tenure) error {
			if !must(d.At(then).Relic(r)).Older {
				t.Errorf("%s: the earlier version passes for the right one", save)
			}
			return nil
		}))
	}
}

// expire takes a version away and, if that was the file's last, its tenures.
func (d *diary) expire(n Inode) {
	d.c.store.Delete(n.Version.of(versions, n.Ino))
	if must(d.c.record(n.Ino)).Links > 0 {
		return
	}
	must(0, d.each(1, tenures.key(), func(key, value []byte) error {
		if keyName(key, 1) == "" || must(decodeTenure(key, value)).Ino != n.Ino {
			return nil
		}
		d.c.store.Delete(key)
		return (&txn{Tree: d.c.Tree, Trial: Trial{Writes: d.c.store}}).removeTenure(nil, key, value)
	}))
}
