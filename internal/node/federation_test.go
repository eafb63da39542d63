package node

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

var measureFederation = flag.Bool("federation", false, "run TestFederation, which takes minutes")

const (
	federationSites = 5
	replicasPerSite = 4
	sharedFiles     = 10

	accessEvery       = 2 * time.Second // on each replica, on average
	trialLength       = time.Minute
	federationTimeout = 10 * time.Second
)

// weather is the state of the wide area for one row of the table.
type weather struct {
	roundTrip time.Duration
	// outage is in the middle of the trial. Meanwhile no site reaches any other.
	outage time.Duration
}

var weathers = []weather{
	{20 * time.Millisecond, 0},
	{100 * time.Millisecond, 0},
	{500 * time.Millisecond, 0},
	{100 * time.Millisecond, 15 * time.Second},
	{100 * time.Millisecond, 45 * time.Second},
}

// mix is the modes of a cluster's mounts.
type mix struct {
	name       string
	core, edge control.Consistency
}

var mixes = []mix{
	{"eventual", control.Eventual, control.Eventual},
	{"strong", control.Strong, control.Strong},
	{"federated", control.Strong, control.Eventual},
}

// TestFederation prints a table: what each mix of modes does to one workload, as the
// wide area gets worse. Each site has a core node and three edges, and all pin
// everything. A third of the accesses rewrite a small file, and the rest read one. Half
// are to the replica's own file, and half to one of those that all share. Each file has
// a directory, and so a lease, of its own.
//
//   - A read is stale if it returns a version that was acknowledged before another
//     write began, which itself was acknowledged before the read began.
//   - Forks are the conflict copies that are left once all has committed, for each
//     hundred writes that were acknowledged.
//   - A write lasts from its lookup to its close, if it succeeds. Disks and processors
//     take no time, so this is the wait for the network alone.
//   - A call fails if it returns any error.
func TestFederation(t *testing.T) {
	if !*measureFederation {
		t.Skip("give -federation to run it")
	}
	defer debug.SetGCPercent(debug.SetGCPercent(300))
	fmt.Println("| Mounts | Round trip | Outages | Stale reads | Forks | Write, median | mean | 99th | Failed calls |")
	for _, weather := range weathers {
		for _, m := range mixes {
			t.Run(fmt.Sprintf("%v,%v,%s", weather.roundTrip, weather.outage, m.name), func(t *testing.T) {
				simulate(t, func(w *world) {
					w.federate(m)
					figures := (&trial{world: w, versions: []access{{}}}).run(weather)
					fmt.Printf("| %s | %v | %d%% | %s |\n", m.name, weather.roundTrip, 100*weather.outage/trialLength, figures)
				})
			})
		}
	}
}

func (w *world) federate(m mix) {
	w.timeout = federationTimeout
	for i := range federationSites * replicasPerSite {
		edge, mode := i >= federationSites, m.core
		if edge {
			mode = m.edge
		}
		w.join(fmt.Sprint("n", i), edge, []func(*computer){atSite(fmt.Sprint("site", i%federationSites)), withMode(mode)})
	}
	w.settle()
	for _, c := range w.computers {
		w.must(c.pin("/"))
	}
}

// trial is one run of the workload.
type trial struct {
	*world

	mu       sync.Mutex
	versions []access // the writes, by the number that each wrote; the first is every file's
	reads    []access
}

type access struct {
	file         int
	began, ended time.Time
	failed       bool
	version      int // that a read returned
}

func (tr *trial) path(file int) string { return fmt.Sprint(file, "/f") }

func (tr *trial) run(weather weather) string {
	first := tr.computers[0]
	for file := range sharedFiles + len(tr.computers) {
		tr.must(first.mkdir(fmt.Sprint(file)), first.write(tr.path(file), "0"))
	}
	tr.setWideDelay(weather.roundTrip / 2)
	tr.rest()

	var all sync.WaitGroup
	end := time.Now().Add(trialLength)
	for i, c := range tr.computers {
		all.Go(func() { tr.use(c, sharedFiles+i, rand.New(rand.NewPCG(uint64(i), 0)), end) })
	}
	online := trialLength - weather.outage
	if time.Sleep(online / 2); weather.outage > 0 {
		for _, core := range tr.computers[:federationSites] {
			tr.cut(slices.DeleteFunc(tr.running(), func(c *computer) bool { return c.Site != core.Site })...)
		}
		time.Sleep(weather.outage)
		tr.heal()
	}
	all.Wait()
	tr.rest()
	return tr.summary(len(first.conflicts()))
}

func (tr *trial) rest() {
	for _, c := range tr.computers {
		c.commit()
	}
	tr.settle()
	time.Sleep(2 * time.Second)
}

// use starts a replica's accesses on time. Only those to one file wait for each other.
func (tr *trial) use(c *computer, own int, rng *rand.Rand, end time.Time) {
	var calls sync.WaitGroup
	defer calls.Wait()
	last := map[int]chan struct{}{}
	for {
		if time.Sleep(time.Duration(rng.Int64N(int64(2 * accessEvery)))); time.Now().After(end) {
			return
		}
		a, writes := access{file: pick(rng, own, rng.IntN(sharedFiles)), began: time.Now()}, rng.IntN(3) == 0
		before, done := last[a.file], make(chan struct{})
		last[a.file] = done
		calls.Go(func() {
			defer close(done)
			if before != nil {
				<-before
			}
			if writes {
				tr.write(c, a)
			} else {
				tr.read(c, a)
			}
		})
	}
}

func (tr *trial) write(c *computer, a access) {
	tr.mu.Lock()
	version := len(tr.versions)
	tr.versions = append(tr.versions, a)
	tr.mu.Unlock()
	a.failed = c.write(tr.path(a.file), strconv.Itoa(version)) != nil
	a.ended = time.Now()
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.versions[version] = a
}

func (tr *trial) read(c *computer, a access) {
	content, err := c.read(tr.path(a.file))
	if a.failed = err != nil; !a.failed {
		if a.version, err = strconv.Atoi(content); err != nil {
			tr.t.Errorf("%s reads %q in %s", c.Name, content, tr.path(a.file))
		}
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	tr.reads = append(tr.reads, a)
}

func (tr *trial) summary(forks int) string {
	var answered, stale int
	for _, r := range tr.reads {
		if r.failed {
			continue
		}
		got := tr.versions[r.version]
		supersedes := func(w access) bool {
			return w.file == r.file && !w.failed && got.ended.Before(w.began) && w.ended.Before(r.began)
		}
		if answered++; !got.failed && slices.ContainsFunc(tr.versions[1:], supersedes) {
			stale++
		}
	}
	var waits []time.Duration
	var sum time.Duration
	for _, w := range tr.versions[1:] {
		if !w.failed {
			waits, sum = append(waits, w.ended.Sub(w.began)), sum+w.ended.Sub(w.began)
		}
	}
	slices.Sort(waits)
	percent := func(part, whole int) float64 { return 100 * float64(part) / float64(whole) }
	calls := len(tr.reads) + len(tr.versions) - 1
	return fmt.Sprintf("%.1f%% | %.1f%% | %d ms | %d ms | %d ms | %.1f%%", percent(stale, answered), percent(forks, len(waits)),
		waits[len(waits)/2].Milliseconds(), sum.Milliseconds()/int64(len(waits)), waits[len(waits)*99/100].Milliseconds(), percent(calls-answered-len(waits), calls))
}
