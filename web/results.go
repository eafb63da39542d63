package web

import (
	"time"

	"github.com/fluidfs/fluidfs/internal/meter"
)

// Graph is what the nodes in reach have measured and learnt of each other.
type Graph struct {
	Links []Link `json:"links"`
	// Silent are up, and did not tell.
	Silent []string `json:"silent"`
}

// Link is one node's view of another. The rounds are those of anti-entropy that it began.
type Link struct {
	From      string  `json:"from"`
	To        string  `json:"to"`
	RTTMillis float64 `json:"rtt_ms"` // zero if the other is out of reach
	Rounds    uint64  `json:"rounds"`
	Failures  uint64  `json:"failures"`
	Reward    float64 `json:"reward"` // the mean
}

// Tuning is the settings that may change while a node runs.
type Tuning struct {
	CacheBytes int64 `json:"cache_bytes"`
	// Zero is no limit.
	UploadBytesPerSecond   int64  `json:"upload_bytes_per_second"`
	DownloadBytesPerSecond int64  `json:"download_bytes_per_second"`
	Strategy               string `json:"strategy"`
}

func (Tuning) check() error { return nil }

// Settings are a node's tuning, and what that could be.
type Settings struct {
	Current Tuning `json:"current"`
	// AtStart is what a restart goes back to.
	AtStart           Tuning   `json:"at_start"`
	Strategies        []string `json:"strategies"`
	MinCacheBytes     int64    `json:"min_cache_bytes"`
	MinBytesPerSecond int64    `json:"min_bytes_per_second"`
}

type activity struct {
	Seconds []second `json:"seconds"`
}

type second struct {
	Time          int64   `json:"time"`
	ReadBytes     uint64  `json:"read_bytes"`
	WrittenBytes  uint64  `json:"written_bytes"`
	SentBytes     uint64  `json:"sent_bytes"`
	ReceivedBytes uint64  `json:"received_bytes"`
	Calls         uint64  `json:"calls"`
	MedianMillis  float64 `json:"median_ms"`
	P99Millis     float64 `json:"p99_ms"`
}

func activityOf(m *meter.Meter) (a activity) {
	for _, s := range m.Recent() {
		a.Seconds = append(a.Seconds, second{
			Time: s.Start.Unix(), Calls: s.Calls, MedianMillis: millis(s.Median), P99Millis: millis(s.P99),
			ReadBytes: s.Bytes[meter.Read], WrittenBytes: s.Bytes[meter.Written],
			SentBytes: s.Bytes[meter.Sent], ReceivedBytes: s.Bytes[meter.Received],
		})
	}
	return a
}

func millis(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
