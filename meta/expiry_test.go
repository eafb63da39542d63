package meta

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// play commits a script of node 1.
func (c *container) play(script string) {
	a := &away{Tree: c.Tree, c: c, node: 1}
	a.try = func(change Change) error { return c.do(1, change) }
	a.run(script)
}

// sizes returns those of all versions in the state.
func (c *container) sizes() (sizes []int64) {
	_ = c.Contents(func(k Content) error {
		sizes = append(sizes, k.Recipe.Size())
		return nil
	})
	slices.Sort(sizes)
	return sizes
}

func (c *container) holds(want ...int64) {
	c.t.Helper()
	if c.check(); !slices.Equal(c.sizes(), want) {
		c.t.Fatalf("the state has the contents %v, want %v", c.sizes(), want)
	}
}

// census counts the records of each table.
func (c *container) census() map[string]int {
	counts := map[string]int{}
	_ = c.Scan(nil, nil, func(key, _ []byte) bool { counts[string(key[:1])]++; return true })
	return counts
}

func (c *container) kept(path string) Kept {
	n := must(c.Resolve(path))
	return Kept{n.Ino, n.Version}
}

func TestNothingGrowsForEver(t *testing.T) {
	w := newWorld(t)
	c, other := w.all[ident.Top], w.all[2]
	c.play("put stays 1")
	var first string
	for round := range 3 {
		node := ident.Node(2 + round)
		e := c.edge(node)
		e.do("mkdir d; put d/same 2; put d/f 3; edit stays 1; mkdir x; mkdir y; mv y x/y")
		c.play("mkdir d; put d/same 2; put d/f 4; mkdir d/a; mkdir d/a/b; put d/a/b/c 5; edit d/a/b/c 6; tag d/f user.x; mv d/a d/z; put trip 7")
		c.commit(Command{Origin: node, Beat: Beat{Nonce: 1, Name: "gone"}}.Encode())
		e.drain().catchUp()
		c.ops(node, &Resign{})
		w.move("trip", "two/trip")
		w.move("two/trip", "trip")
		for _, name := range slices.Backward(slices.Sorted(maps.Keys(c.files()))) {
			if name != "stays" && name != "two" {
				c.play("rm " + name)
			}
		}
		c.play("edit stays 1")
		for _, x := range []expirer{c.expirer(1), other.expirer(1)} {
			for range 2 { // the first finds that the node has left
				x.age()
				x.chore(&RollCall{})
				x.report(1, x.index)
				sieve := must(x.Sieve(Retention{}, passed(0), x.index))
				x.chore(sieve.Census(Census{Since: x.index, Members: x.members, LastNode: node}))
				x.sift(Retention{})
			}
		}
		c.holds(1)
		other.holds()
		counts := c.census()
		delete(counts, string(origins)) // by which ops apply once
		if round == 0 {
			first = fmt.Sprint(counts)
		}
		if fmt.Sprint(counts) != first || counts[string(inodes)] != 3 || counts[string(pages)] != 0 {
			t.Fatalf("round %d leaves %v, and the first %v", round, counts, first)
		}
	}
}

func TestFootholdsKeepWhatWasAlive(t *testing.T) {
	c := newContainer(t)
	c.play("put a 1; put open 2; put old 3")
	open, old := c.kept("open"), c.kept("old")
	c.play("put a 4; rm open; put old 5; put old 6")
	then := c.index
	c.play("put a 7; rm old")

	x := c.expirer(1, 2)
	x.chore(&RollCall{})
	x.report(1, c.index)
	x.sift(Retention{})
	c.holds(1, 2, 3, 4, 5, 6, 7)
	if got := must(c.Laggards()); !slices.Equal(got, []ident.Node{2}) {
		t.Errorf("laggards: %v", got)
	}
	x.report(2, then, open, old)
	x.sift(Retention{})
	c.holds(2, 3, 4, 6, 7)
	x.report(2, c.index, open)
	x.sift(Retention{})
	c.holds(2, 7)
	if got := must(c.Laggards()); got != nil {
		t.Errorf("laggards: %v", got)
	}

	// A newcomer holds what has died since the last census, until it is removed.
	c.play("put a 8")
	x.members = []ident.Node{1, 2, 3}
	x.chore(&RollCall{})
	x.report(1, c.index)
	x.report(2, c.index)
	x.sift(Retention{})
	c.holds(7, 8)
	x.members = []ident.Node{1, 2, 4}
	x.report(4, c.index)
	x.sift(Retention{})
	c.holds(8)
}

// Whoever proposes a page is not believed.
func TestAPageRemovesOnlyWhatIsFree(t *testing.T) {
	c := newContainer(t)
	c.play("put a 1; mkdir d; put d/f 2; put back 3")
	c.want(nil, 1, &TakeSnapshot{Name: "s"})
	x := c.expirer(1)
	c.play("put a 4; put a 5; rm d/f; rm d")
	x.expire(Retention{all: forever})
	c.play("put a 6; rm back")
	for range 3 {
		page := &expiryPage{through: c.index}
		_ = c.Scan(nil, nil, func(key, _ []byte) bool {
			if isMortal(string(key)) {
				page.keys = append(page.keys, string(key))
			}
			return true
		})
		x.chore(page)
	}
	c.holds(1, 2, 3, 5, 6)
	if got := must(c.In(must(c.Snapshots())[0])).String(); got != "a=1 back=3 d/ d/f=2" {
		t.Errorf("the snapshot has %q", got)
	}
}

func TestALeasedDirectoryDoesNotExpire(t *testing.T) {
	c := newContainer(t)
	c.ops(1, &Share{}, &Resign{})
	c.play("mkdir d; mkdir d/e")
	dir := c.kept("d/e").Ino
	c.commit(Command{Origin: 1, Beat: Beat{Nonce: 1, Term: c.session(1).Term, Claims: []Claim{{Dir: dir, Right: WriteRight, Take: true, Narrow: true}}}}.Encode())
	c.play("rm d/e; rm d")
	c.expireAll()
	c.take(2, Root, ReadRight)
	c.ops(1, &Resign{})
	c.ops(2, &Resign{})
	if c.expireAll(); c.census()[string(inodes)] != 1 {
		t.Errorf("once the lease has gone: %v", c.census())
	}
}

func TestNothingExpiresUntilAllHaveHeardOfAFailover(t *testing.T) {
	w := newWorld(t)
	w.run(2, "put a 1; put a 2")
	w.all[2].expirer(1, 2).expire(Retention{all: forever})
	w.failOver(2, w.all[2].index, 1)
	c := w.all[2]
	x := c.expirer(1, 2)
	x.report(1, c.index)
	c.notify(&Foothold{Node: 2, Forte: Forte{0, c.index}, Answers: c.index})
	x.sift(Retention{})
	c.holds(1, 2)
	x.expire(Retention{})
	c.holds(2)
}

func TestAFileThatExpiredIsNotTakenForLost(t *testing.T) {
	w := newWorld(t)
	w.run(ident.Top, "put f 1; put g 2")
	w.move("f", "two/f")
	w.run(2, "rm f")
	w.all[2].expireAll()
	base := w.all[2].index
	w.move("g", "two/g")
	w.failOver(2, base, 1)
	if err := w.Repairs(2, func(in ident.Container, repair Change) error { return w.all[in].do(1, repair) }); err != nil {
		t.Fatal(err)
	}
	w.shows("g@A=2! |  |")
}

func TestAMarkBeforeTheCutIsRefused(t *testing.T) {
	c := newContainer(t)
	c.play("mkdir d; put d/a 1")
	early := must(c.Mark())
	c.play("mv d e")
	atCut := must(c.Mark())
	x := c.expirer(1)
	x.age()
	c.play("rm e/a; rm e")
	x.expire(Retention{})
	if _, err := c.ActionsAfter(early, 10); !errors.Is(err, ErrNotFound) {
		t.Errorf("from before the cut: %v", err)
	}
	actions := must(c.ActionsAfter(atCut, 10))
	if len(actions) != 2 || must(c.Path(actions[0].At.Dir, actions[0].At.Name)) != "/e/a" {
		t.Errorf("from the cut: %+v", actions)
	}
	dir := actions[0].At.Dir
	c.expireAll()
	if _, err := c.PlaceAt(dir, Stamp{}); !errors.Is(err, ErrNotFound) || !must(c.HasMade(dir)) || must(c.HasMade(dir+2)) {
		t.Errorf("a directory that has expired: %v", err)
	}
}

// A database commits twice between runs, each time with a journal, for five weeks.
func TestTheDefaultThinsADatabaseAndKeepsADeletedFile(t *testing.T) {
	bubble.Serial(t)
	const (
		letter = 1
		first  = 10
		gap    = 10 * time.Minute
	)
	c, r := newContainer(t), must(ParseRetention(""))
	x := c.expirer(1)
	c.play(fmt.Sprint("put letter ", letter, "; rm letter"))
	written, size := map[int64]time.Duration{}, int64(first)
	var step time.Duration
	for now := time.Duration(0); now < 35*day; now += step {
		for range 2 {
			size += 2
			c.play(fmt.Sprint("put db-journal ", size+1, "; put db ", size, "; rm db-journal"))
			written[size] = now
		}
		if step = gap; now > 3*time.Hour && now < 35*day-3*time.Hour { // to be quick
			step = min(max(min(now, 35*day-now)/24, gap), 6*time.Hour).Truncate(gap)
		}
		x.tick(r, step)
		x.expire(r)
		c.log = nil
		sizes := c.sizes()
		if has := slices.Contains(sizes, letter); !has && now < 30*day || has && now > 33*day {
			t.Fatalf("after %v the deleted file is there: %v", now, has)
		}
		if len(sizes) > 80 || len(must(c.calendar())) > 160 {
			t.Fatalf("after %v: %d versions, %d dates", now, len(sizes), len(must(c.calendar())))
		}
	}
	var ages []string
	last := 35 * day
	for _, size := range slices.Backward(c.sizes()) {
		at, isDatabase := written[size]
		if !isDatabase {
			continue
		}
		age := 35*day - last
		ages = append(ages, (35*day - at).String())
		if age < 90*time.Minute && last-at > gap || age < 22*time.Hour && last-at > 2*time.Hour || last-at > day+6*time.Hour {
			t.Fatalf("a gap in the versions, at the ages %s", strings.Join(ages, " "))
		}
		last = at
	}
	if age := 35*day - last; age < 29*day || age > 32*day {
		t.Errorf("the oldest version is %v old", age)
	}
}

// A database that never uses a name twice deletes five tables between runs.
func TestALimitBoundsWhatEverNewNamesLeave(t *testing.T) {
	const letter, table, film = 1, 256 << 10, 1 << 20
	c, r := newContainer(t), must(ParseRetention(strings.Replace(DefaultRetention, "1GiB", "4MiB", 1)))
	x := c.expirer(1)
	put := func(name string, size int64) {
		c.want(nil, 1, &Write{Ino: c.create(Root, name, TypeRegular), Recipe: cut(t, size, 1)})
	}
	put("film", film)
	x.tick(r, 0)
	c.play("put letter 1; rm letter; rm film")
	for made := int64(1); made <= 60; made++ {
		put(fmt.Sprint(made, ".sst"), table+made)
		if c.play(fmt.Sprint("rm ", made, ".sst")); made%5 == 0 {
			x.tick(r, 10*time.Minute)
			x.expire(r)
		}
	}
	// The film is in a state that is kept. So are the tables of the last ten minutes, and
	// of the others the newest that fit.
	want := []int64{letter}
	for made := range int64(20) {
		want = append(want, table+41+made)
	}
	c.holds(append(want, film)...)
}

// Backups that are rotated by hard links never leave a file with just one name.
func TestTheEventsOfAFileWithManyNamesExpire(t *testing.T) {
	c := newContainer(t)
	c.play("put f 1; ln f 0")
	for day := range 20 {
		c.play(fmt.Sprint("ln f ", day+1, "; rm ", day))
	}
	if c.expireAll(); c.census()[string(events)] != 2 {
		t.Errorf("%d events are left, want those of the version and of the last name", c.census()[string(events)])
	}
}
