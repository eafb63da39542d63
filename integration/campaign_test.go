package integration

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

var (
	campaignSeed = flag.Uint64("campaign.seed", 1, "the first seed of TestCampaign")
	campaignTime = flag.Duration("campaign.time", 0, "for how long it begins new rounds; 0 is one round with every kind of fault")
)

const (
	seatsPerSite = 3
	coreSeats    = seatsPerSite * len(campaignSites)
	allSeats     = coreSeats + 2 // the last are edges

	peerPort, apiPort, webAddr = 7410, 7411, "127.0.0.1:7490"
	diskBytes                  = 2 << 30

	// longPatience bounds what may have to wait until a round's faults are over.
	longPatience = 2 * patience
)

var (
	campaignSites = [...]string{"london", "virginia", "tokyo"}
	// The first is spread, the second starts at one site, and the third is erasure coded.
	campaignContainers = []string{"/", "/local", "/coded"}
)

// TestCampaign has nine core nodes at three sites, two edges and clients of the API
// at work while faults strike. It goes in rounds: faults, healing, and a check of all
// that docs/guarantees.md promises.
//
//	go test ./integration -run 'TestCampaign$' -v -timeout 0 -campaign.time 1h -campaign.seed 7
//
// A seed fixes the faults and each worker's dice, but not how they interleave. After
// a failure the rest of the time goes to a new cluster, with the next seed.
func TestCampaign(t *testing.T) {
	if slices.Contains(buildFlags, "-race") && *campaignTime == 0 {
		t.Skip("with the race detector this takes many minutes: give -campaign.time")
	}
	for _, tool := range []string{"git", "ip", "rsync", "sqlite3"} {
		needTool(t, tool)
	}
	if !inNamespaces(t, syscall.CLONE_NEWNS|syscall.CLONE_NEWNET, *campaignTime+4*longPatience,
		fmt.Sprint("-campaign.seed=", *campaignSeed), fmt.Sprint("-campaign.time=", *campaignTime)) {
		return
	}
	becomeRouter(t)
	end := time.Now().Add(*campaignTime)
	for seed := *campaignSeed; seed == *campaignSeed || time.Now().Before(end); seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			c := newCampaign(t, seed)
			c.round(nil) // which gives the levels, and content that can rot
			if *campaignTime == 0 {
				c.round(everyFault(c.dice("schedule")))
			}
			for time.Now().Before(end) {
				c.round(someFaults(c.dice("schedule")))
			}
		})
	}
}

type campaign struct {
	*cluster
	seed    uint64
	seats   [allSeats]*seat
	clerk   clerk
	token   string      // for the API
	journal *log.Logger // of every fault and every step of work

	// ctx ends with the first failure, and tasks are all the goroutines.
	ctx    context.Context
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	joining sync.Mutex   // guards the cluster's list of nodes while faults strike
	rules   atomic.Int64 // numbers the router's

	rounds   int // that are over
	schedule schedule
	previous tree // what the last round left
	usual    levels
}

// seat is a place in the cluster. It outlasts the nodes that fill it.
type seat struct {
	number int
	node   atomic.Pointer[node]
	// life counts the daemon's ends and starts, so it is odd while calls may fail anyhow.
	life atomic.Int64

	process, disk sync.Mutex   // each is held by one fault at a time
	work          sync.RWMutex // is shared by the steps of work that are under way
	spots         []spot       // where bits may flip in this round
}

func (s *seat) edge() bool { return s.number >= coreSeats }

func (s *seat) site() string {
	if s.edge() {
		return fmt.Sprint("home", s.number)
	}
	return campaignSites[s.number/seatsPerSite]
}

func newCampaign(t *testing.T, seed uint64) *campaign {
	c := &campaign{cluster: newCluster(t), seed: seed, clerk: newClerk(t)}
	c.keep = true
	c.ctx, c.cancel = context.WithCancel(context.Background())
	journal, err := os.Create(filepath.Join(c.dir, "journal"))
	must(t, err)
	t.Cleanup(func() { must(t, journal.Close()) })
	c.journal = log.New(journal, "", log.Ltime|log.Lmicroseconds|log.LUTC)

	for i := range c.seats {
		c.seats[i] = &seat{number: i}
		c.seats[i].node.Store(c.newNode(c.seats[i]))
	}
	first := c.nodes[0]
	first.start()
	for i, n := range c.nodes[1:] {
		n.start("--join", first.invite(fmt.Sprint("--edge=", c.seats[1+i].edge())))
	}
	c.settle()
	first.ctl("container", "create", first.path("local"), "--site", campaignSites[1])
	first.ctl("container", "create", first.path("coded"), "--erasure", "2+1")
	c.token = first.issue("--rights", "read,write").Text
	c.settle()
	pinner := c.nodes[coreSeats]
	eventually(t, "an edge has pinned everything", func() bool {
		_, _, err := pinner.tryCtl("pin", pinner.mount)
		return err == nil
	})
	return c
}

// newNode describes a node for a seat, with a host and a disk of its own.
func (c *campaign) newNode(s *seat) *node {
	c.joining.Lock()
	defer c.joining.Unlock()
	h := newHost(c.t, len(c.nodes))
	n := c.node("--site", s.site(), "--listen", h.at(peerPort), "--api", h.at(apiPort), "--web", webAddr,
		"--timeout", "5s", "--dead-after", "8s", "--cache-size", []string{"1GiB", "4MiB"}[s.number%2])
	mountTmpfs(c.t, n.mount+".disk", diskBytes)
	n.host, n.data = h, filepath.Join(n.mount+".disk", "data")
	return n
}

// round has work go on through some faults, and checks what it leaves.
func (c *campaign) round(faults schedule) {
	defer c.endIfFailed()
	began := time.Now()
	c.schedule = faults
	c.journal.Printf("round %d begins", c.rounds)
	w := c.startWork()
	c.inflict(faults)
	healed := time.Now()
	w.finish()
	c.check(w)
	c.t.Logf("round %d: %d faults in %.0f s, checked in %.0f s; %v", c.rounds, len(faults), healed.Sub(began).Seconds(), time.Since(healed).Seconds(), w)
	c.rounds++
}
