package gossip

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

var (
	full = flag.Bool("visibility", false, "measure visibility with 45 replicas at 15 sites, which takes some minutes")
	seed = flag.Uint64("visibility.seed", 1, "seeds the workload and the choice of peers")
)

// regions has the latitude and longitude of 15 cloud regions on 5 continents.
var regions = map[string][2]float64{
	"Virginia": {38.9, -77.4}, "Ohio": {40.0, -83.0}, "California": {37.4, -122.0}, "Oregon": {45.8, -119.7},
	"Montreal": {45.5, -73.6}, "Sao Paulo": {-23.5, -46.6}, "Dublin": {53.3, -6.3}, "London": {51.5, -0.1},
	"Paris": {48.9, 2.4}, "Frankfurt": {50.1, 8.7}, "Mumbai": {19.1, 72.9}, "Singapore": {1.3, 103.8},
	"Tokyo": {35.7, 139.7}, "Seoul": {37.6, 127.0}, "Sydney": {-33.9, 151.2},
}

// roundTrip grows with the great circle, so that a pull and a push between two
// regions take from 35 ms (London, Paris) to 630 ms (Sao Paulo, Tokyo).
func roundTrip(a, b Member) time.Duration {
	if a.Site == b.Site {
		return time.Millisecond
	}
	const radians, earthKm = math.Pi / 180, 6371
	p, q := regions[a.Site], regions[b.Site]
	sinP, cosP := math.Sincos(p[0] * radians)
	sinQ, cosQ := math.Sincos(q[0] * radians)
	km := earthKm * math.Acos(sinP*sinQ+cosP*cosQ*math.Cos((p[1]-q[1])*radians))
	return time.Duration((12 + 0.01635*km) * float64(time.Millisecond))
}

// experiment has one writer at each site, and times each write until the last view shows it.
type experiment struct {
	*world
	random *rand.Rand
	serial int

	mu     sync.Mutex
	writes []*timedWrite // that have not committed, in order
}

type timedWrite struct {
	origin   ident.Node
	name     string
	op       meta.Op
	at       time.Time
	awaiting map[ident.Node]bool
	took     time.Duration
}

func newExperiment(t *testing.T, sites, perSite int, settings Settings) *experiment {
	var at []string
	for _, site := range slices.Sorted(maps.Keys(regions))[:sites] {
		at = append(at, slices.Repeat([]string{site}, perSite)...)
	}
	e := &experiment{world: newWorld(t, edges(at...), settings, *seed), random: rand.New(rand.NewPCG(*seed, 0))}
	rtts := make([][]time.Duration, len(at))
	for i, a := range e.members {
		for _, b := range e.members {
			rtts[i] = append(rtts[i], roundTrip(a, b))
		}
	}
	e.rtt = func(a, b Member) time.Duration { return rtts[a.ID-1][b.ID-1] }
	for _, n := range e.nodes {
		e.open(top, n)
		view := n.pools.Get(top).View()
		n.changed = func() {
			e.mu.Lock()
			defer e.mu.Unlock()
			for _, w := range e.writes {
				if w.awaiting[n.ID] && shows(view, top, w.name) {
					delete(w.awaiting, n.ID)
					w.took = time.Since(w.at)
				}
			}
		}
	}
	e.start()
	return e
}

// tune changes the settings of one node after another, so that their rounds are out of step.
func (e *experiment) tune(settings Settings) {
	for _, i := range e.random.Perm(len(e.nodes)) {
		check(e.t, e.nodes[i].Tune(settings))
		time.Sleep(time.Duration(e.random.Int64N(int64(time.Second)) / int64(len(e.nodes))))
	}
}

// work has each writer write once in each period, at a random moment. It returns
// how long the writes took to show everywhere, in order of that.
func (e *experiment) work(writers []*node, period, span time.Duration) (took []time.Duration) {
	var all []*timedWrite
	for range span / period {
		start, moments := time.Now(), make([]time.Duration, len(writers))
		for i := range moments {
			moments[i] = time.Duration(e.random.Int64N(int64(period)))
		}
		slices.Sort(moments)
		for i, writer := range e.random.Perm(len(writers)) {
			time.Sleep(time.Until(start.Add(moments[i])))
			all = append(all, e.write(writers[writer]))
		}
		time.Sleep(time.Until(start.Add(period)))
		e.retire()
	}
	for deadline := time.Now().Add(time.Minute); e.retire() > 0; time.Sleep(time.Second) {
		if time.Now().After(deadline) {
			e.t.Fatal("some writes are not visible everywhere after a minute")
		}
	}
	for _, w := range all {
		took = append(took, w.took)
	}
	slices.Sort(took)
	return took
}

func (e *experiment) write(n *node) *timedWrite {
	e.serial++
	w := &timedWrite{origin: n.ID, name: fmt.Sprint(e.serial), at: time.Now(), awaiting: map[ident.Node]bool{}}
	for _, m := range e.members {
		w.awaiting[m.ID] = true
	}
	delete(w.awaiting, n.ID)
	w.op = n.create(top, w.name)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.writes = append(e.writes, w)
	return w
}

// retire commits writes that every node shows already. So the log keeps the
// pools small, and spreads nothing. It returns how many writes are left.
func (e *experiment) retire() (left int) {
	e.mu.Lock()
	n := slices.IndexFunc(e.writes, func(w *timedWrite) bool { return len(w.awaiting) > 0 })
	if n < 0 {
		n = len(e.writes)
	}
	done := e.writes[:n]
	e.writes = e.writes[n:]
	left = len(e.writes)
	e.mu.Unlock()
	var commands []meta.Command
	for _, w := range done {
		commands = append(commands, meta.Command{Origin: w.origin, Ops: []meta.Op{w.op}})
	}
	if n > 0 {
		e.commit(top, commands...)
		for _, n := range e.nodes {
			n.advance(top, n.pools.Get(top))
		}
	}
	return left
}

// measure is work, summed up: the mean, the 99th percentile, the calls that each node
// makes a second, and those that the busiest answers.
func (e *experiment) measure(writers []*node, period, span time.Duration) string {
	answered, calls := map[ident.Node]float64{}, 0.0
	e.with(func() { e.watch = func(c call) { answered[c.to]++; calls++ } })
	start := time.Now()
	took := e.work(writers, period, span)
	e.with(func() { e.watch = func(call) {} })
	var total time.Duration
	for _, d := range took {
		total += d
	}
	seconds := time.Since(start).Seconds()
	busiest := slices.MaxFunc(e.members, func(a, b Member) int { return cmp.Compare(answered[a.ID], answered[b.ID]) })
	return fmt.Sprintf("mean %4d ms, p99 %4d ms, %4.1f calls/s a node, %3.0f/s at the busiest, in %s (%d writes)",
		total.Milliseconds()/int64(len(took)), took[len(took)*99/100].Milliseconds(),
		calls/seconds/float64(len(e.nodes)), answered[busiest.ID]/seconds, busiest.Site, len(took))
}

// TestVisibility trains with a round a second, and then measures with one every
// 125 ms. Each site writes once in 4 s. Without its flag
// it is small, and only demands that every write shows everywhere.
func TestVisibility(t *testing.T) {
	sites, perSite, training, measuring := 15, 3, 4*time.Minute, time.Minute
	rows := map[string]Settings{}
	for _, strategy := range strategies {
		settings := roundsOnly()
		settings.Strategy = strategy
		rows[strategy.String()] = settings
	}
	// The default PLocal makes all 44 peers about equally likely. Uniform does better with more.
	local := rows["uniform"]
	local.PLocal = 0.3
	rows["uniform-local"] = local
	if !*full {
		sites, perSite, training, measuring = 3, 2, 4*time.Second, 4*time.Second
		rows = map[string]Settings{"default": roundsOnly()}
	}
	for _, name := range slices.Sorted(maps.Keys(rows)) {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T) {
				settings, slow := rows[name], rows[name]
				slow.Interval = time.Second
				e := newExperiment(t, sites, perSite, slow)
				var writers, moved []*node
				for site := range sites {
					writers = append(writers, e.nodes[site*perSite])
					if site%5 == 0 {
						moved = append(moved, e.nodes[site*perSite+1])
					}
				}
				e.tune(slow)
				e.work(writers, 4*time.Second, training)
				e.tune(settings)
				t.Log("rounds alone:  ", e.measure(writers, 4*time.Second, measuring))
				t.Log("writers moved: ", e.measure(moved, time.Second, measuring))
				settings.Push = true
				e.tune(settings)
				t.Log("with push:     ", e.measure(writers, 4*time.Second, measuring))
			})
		})
	}
}
