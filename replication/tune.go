package replication

// Bounds are those of a Config that may change while the service runs.
type Bounds struct {
	CacheBytes int64
	// Zero is no limit.
	UploadBytesPerSecond, DownloadBytesPerSecond int64
}

// Bounds returns those in force.
func (s *Service) Bounds() Bounds {
	return Bounds{s.cacheBytes.Load(), s.upload.setting(), s.download.setting()}
}

// Tune changes the bounds, for transfers under way too. A cache that is now too
// large shrinks in the background.
func (s *Service) Tune(b Bounds) {
	s.cacheBytes.Store(b.CacheBytes)
	s.store.SetCacheBytes(b.CacheBytes)
	s.trimSoon()
	s.upload.set(b.UploadBytesPerSecond)
	s.download.set(b.DownloadBytesPerSecond)
}
