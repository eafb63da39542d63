package client

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
)

const ms = time.Millisecond

var guarantees = []Consistency{Strong, Causal, Bounded(2 * time.Second), ReadMyWrites, Monotonic, Eventual}

// Sessions read and write three containers while replicas lag, nodes fail, and
// containers move and fail over. Each read must keep the guarantee that it
// reports, as the paper defines it: the oracle knows nothing of positions.
func TestGuarantees(t *testing.T) {
	for _, guarantee := range guarantees {
		t.Run(guarantee.String(), func(t *testing.T) {
			var met, stale int
			for seed := range uint64(8) {
				bubble.Test(t, func(t *testing.T) {
					o := newOracle(t, seed, guarantee)
					for range 200 {
						o.step()
					}
					met, stale = met+o.met, stale+o.stale
				})
			}
			// Always asking a primary would keep every guarantee, and prove nothing.
			if met < 200 || (stale > 0) != (guarantee != Strong) {
				t.Errorf("%d reads met the guarantee, and %d of them were stale", met, stale)
			}
		})
	}
}

// set is a set of writes, by number.
type set map[int]bool

type written struct {
	path   string
	at     time.Time
	before set // the writes that causally precede it
}

type user struct {
	*Client
	wrote, read, past set
	excused           set // lost writes, once the session has been told of a loss
}

type oracle struct {
	*testing.T
	seed      uint64
	random    *rand.Rand
	world     *world
	guarantee Consistency
	users     []*user
	writes    map[int]written
	lost      set

	met, stale int
}

func newOracle(t *testing.T, seed uint64, guarantee Consistency) *oracle {
	o := &oracle{T: t, seed: seed, random: rand.New(rand.NewPCG(seed, 0)), guarantee: guarantee, writes: map[int]written{}, lost: set{}}
	o.world = newWorld(4, 0, func(int, int) time.Duration { return 60 * ms }, "/a", "/b")
	for i := range 3 {
		var mu sync.Mutex
		jitter := rand.New(rand.NewPCG(seed, uint64(i)))
		c := o.world.client(t, func(node int) time.Duration {
			mu.Lock()
			defer mu.Unlock()
			return time.Duration(10*((node+i)%4)+2+jitter.IntN(30)) * ms
		}, 0, 1, 2, 3)
		agreement := SLA{{guarantee, 0, 1}}
		if i > 0 {
			agreement = SLA{{guarantee, 70 * ms, 1}, {pick(o, guarantees...), 50 * ms, 0.7}, {pick(o, guarantees...), 0, 0.1}}
		}
		s, err := c.Session(agreement)
		must(t, err)
		o.users = append(o.users, &user{s, set{}, set{}, set{}, set{}})
	}
	return o
}

func pick[T any](o *oracle, from ...T) T { return from[o.random.IntN(len(from))] }

func (o *oracle) step() {
	u, path := pick(o, o.users...), pick(o, "/x", "/a/x", "/a/d/y", "/b/x")
	c, node := pick(o, o.world.containers...), o.random.IntN(4)
	switch dice := o.random.IntN(100); {
	case dice < 50:
		o.get(u, path)
	case dice < 72:
		o.put(u, path)
	case dice < 88:
		o.world.locked(func() { c.pull(node) })
	case dice < 93:
		time.Sleep(time.Duration(o.random.IntN(3000)) * ms)
	case dice < 96:
		o.world.locked(func() { o.world.down = map[int]bool{node: dice < 95} })
	case dice < 98 || o.seed%2 == 0:
		o.world.locked(func() { c.move(node) })
	default:
		time.Sleep(time.Second)
		o.world.locked(func() {
			for _, r := range c.failover(node) {
				o.lost[r.number] = true
			}
		})
	}
}

func (o *oracle) put(u *user, path string) {
	result, err := u.Put(o.Context(), path, nil)
	must(o, err)
	number, _ := strconv.Atoi(result.Version)
	o.writes[number] = written{path, time.Now(), maps.Clone(u.past)}
	u.wrote[number], u.past[number] = true, true
}

func (o *oracle) get(u *user, path string) {
	began := time.Now()
	var outcome Outcome
	_, info, err := u.Get(o.Context(), path, Report(&outcome))
	if errors.Is(err, ErrLost) && len(o.lost) > 0 {
		maps.Copy(u.excused, o.lost)
		return
	}
	if !errors.Is(err, fs.ErrNotExist) {
		must(o, err)
	}
	got, _ := strconv.Atoi(info.Version) // 0 if it is absent
	story := fmt.Sprintf("seed %d: a read of %s that met %+v returned write %d", o.seed, path, outcome.Met, got)
	if got != 0 && o.writes[got].path != path {
		o.Fatalf("%s, which nobody made there", story)
	}
	if took := time.Since(began); outcome.Took != took || outcome.Met.Latency != 0 && took > outcome.Met.Latency {
		o.Fatalf("%s after %v, and reported %v", story, took, outcome.Took)
	}
	stale := false
	for number, w := range o.writes {
		if w.path != path || number <= got {
			continue
		}
		stale = stale || !o.lost[number]
		if o.owed(u, outcome.Met.Consistency, number, began) {
			o.Fatalf("%s, and not %d or later", story, number)
		}
	}
	if outcome.Met.Consistency == o.guarantee {
		if o.met++; stale {
			o.stale++
		}
	}
	if got != 0 {
		u.read[got], u.past[got] = true, true
		maps.Copy(u.past, o.writes[got].before)
	}
}

// owed reports whether a guarantee entitles a read to a write. A write that a
// failover lost is still owed to a session that saw it, until that is told.
func (o *oracle) owed(u *user, c Consistency, number int, began time.Time) bool {
	seen := u.wrote[number] || u.read[number]
	switch c {
	case Eventual:
		return false
	case ReadMyWrites:
		return u.wrote[number] && !u.excused[number]
	case Monotonic:
		return u.read[number] && !u.excused[number]
	case Causal:
		return u.past[number] && (!o.lost[number] || seen && !u.excused[number])
	}
	return !o.lost[number] && !o.writes[number].at.After(began.Add(-time.Duration(c)))
}
