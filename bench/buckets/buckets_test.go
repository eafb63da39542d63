// Package buckets times consensus over S3 servers on loopback, with the delays of
// the wide area put in front of them.
//
//	go test ./bench/buckets -bench . -benchtime 1x
package buckets

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
)

var (
	span        = flag.Duration("span", time.Minute, "how long the sites contend")
	think       = flag.Duration("think", 2*time.Second, "the mean wait between a site's writes")
	directories = flag.Int("directories", 4, "how many to contend for at once, in each setting")
)

// tripMillis is like the round trips between the US east and west coasts, Japan,
// western Europe and southeast Asia.
var tripMillis = [5][5]time.Duration{
	{2, 70, 160, 85, 220},
	{70, 2, 105, 150, 170},
	{160, 105, 2, 235, 75},
	{85, 150, 235, 2, 160},
	{220, 170, 75, 160, 2},
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// found makes a directory with a server for each bucket.
func found(b *testing.B, buckets int) bucket.Config {
	c := bucket.Config{Secret: []byte("a secret for the benchmark")}
	for range buckets {
		s := buckettest.NewServer(b, "fluid")
		s.Setenv()
		address, err := bucket.ParseAddress(s.URL("fluid"))
		must(b, err)
		c.Addresses = append(c.Addresses, address)
	}
	set, err := bucket.Open(b.Context(), c)
	must(b, err)
	defer set.Close()
	c.Known = set.Known()
	return c
}

// site is one client.
type site struct {
	*testing.B
	log *cpaxos.Log
	at  cpaxos.Position
}

func connect(b *testing.B, c bucket.Config, tripMillis []time.Duration, staggered bool) *site {
	links := map[*buckettest.Link]time.Duration{}
	c.Dial = func(a bucket.Address) (bucket.Store, error) {
		s, err := bucket.Dial(a)
		link := buckettest.NewLink(s, rand.Uint64())
		links[link] = tripMillis[slices.Index(c.Addresses, a)] * time.Millisecond
		return link, err
	}
	set, err := bucket.Open(b.Context(), c)
	must(b, err)
	b.Cleanup(set.Close)
	for link, trip := range links {
		link.SetFaults(buckettest.Faults{RoundTrip: trip})
	}
	config := cpaxos.Config{Founders: set.Founders(), Unstaggered: !staggered}
	for _, m := range set.Members() {
		config.Buckets = append(config.Buckets, m)
	}
	log, err := cpaxos.New(config)
	must(b, err)
	b.Cleanup(log.Close)
	return &site{B: b, log: log}
}

func (s *site) read() time.Duration {
	began := time.Now()
	var err error
	if s.at, err = s.log.Read(s.Context(), s.at, func(cpaxos.Entry) error { return nil }); err != nil {
		s.Error(err)
	}
	return time.Since(began)
}

// commit returns how long it took to get 1 KiB chosen, in whichever slot.
func (s *site) commit() time.Duration {
	value := fmt.Appendf(nil, "%01024d", rand.Uint64())
	began := time.Now()
	for losses := 0; ; losses++ {
		if losses > 1 {
			s.read()
		}
		e, err := s.log.Append(s.Context(), s.at, value)
		if err != nil {
			s.Error(err)
			return 0
		}
		if s.at = e.Position; bytes.Equal(e.Value, value) {
			return time.Since(began)
		}
	}
}

func quantile(times []time.Duration, q float64) float64 {
	return float64(slices.Sorted(slices.Values(times))[int(q*float64(len(times)-1))])
}

// BenchmarkUncontended reports medians in round trips, with every bucket 80 ms away.
// Each read comes after another site's commit, and returns that.
func BenchmarkUncontended(b *testing.B) {
	for _, buckets := range []int{1, 3, 5} {
		b.Run(fmt.Sprint(buckets, "-buckets"), func(b *testing.B) {
			const millis, rounds = 80, 15
			const trip = millis * time.Millisecond
			c, trips := found(b, buckets), slices.Repeat([]time.Duration{millis}, buckets)
			writer, reader := connect(b, c, trips, true), connect(b, c, trips, true)
			var commits, reads []time.Duration
			for range rounds {
				commits = append(commits, writer.commit())
				time.Sleep(trip)
				if reads = append(reads, reader.read()); reader.at != writer.at {
					b.Fatalf("the reader is at slot %d of %d", reader.at.Slot(), writer.at.Slot())
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(quantile(commits, 0.5)/float64(trip), "trips/commit")
			b.ReportMetric(quantile(reads, 0.5)/float64(trip), "trips/read")
		})
	}
}

// BenchmarkContended has five sites, each with a bucket, write to one log. A site
// waits a while, reads to the end, and is timed from then until its value is chosen.
// Both settings run at once, and so meet the same noise.
func BenchmarkContended(b *testing.B) {
	sites := map[string][]*site{}
	for setting, staggered := range map[string]bool{"staggered": true, "unstaggered": false} {
		for range *directories {
			c := found(b, len(tripMillis))
			for _, trips := range tripMillis {
				sites[setting] = append(sites[setting], connect(b, c, trips[:], staggered))
			}
		}
	}
	var (
		all   sync.WaitGroup
		mu    sync.Mutex
		times = map[string][]time.Duration{}
		until = time.Now().Add(*span)
	)
	for setting := range sites {
		for i, s := range sites[setting] {
			all.Go(func() {
				random := rand.New(rand.NewPCG(uint64(i), 0))
				for s.read(); time.Now().Before(until) && !b.Failed(); {
					time.Sleep(min(time.Duration(random.ExpFloat64()*float64(*think)), 4**think))
					s.read()
					taken := s.commit()
					mu.Lock()
					times[setting] = append(times[setting], taken)
					mu.Unlock()
				}
			})
		}
	}
	all.Wait()
	b.ReportMetric(0, "ns/op")
	for setting, taken := range times {
		b.ReportMetric(float64(len(taken)), setting+"-commits")
		b.ReportMetric(quantile(taken, 0.5)/1e6, setting+"-median-ms")
		b.ReportMetric(quantile(taken, 0.9)/1e6, setting+"-p90-ms")
	}
}
