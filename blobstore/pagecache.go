package blobstore

import "github.com/fluidfs/fluidfs/chunk"

// The kernel caches the files that programs read and write, so it need not cache
// the packs of long ones too. Pages that are let go are soon used again, which is
// also much faster than touching new ones.
const (
	streamBytes  = 64 << 10 // a larger read is taken for part of a stream
	stretchBytes = 8 << 20
	// keptStretches gives the disk, and other holders, time to take what is written.
	keptStretches = 3
)

// stretchEndedBy returns the start of the stretch whose end a blob crosses, if any.
func stretchEndedBy(e entry) (start location, ok bool) {
	n := e.offset / stretchBytes
	return location{e.pack, n * stretchBytes}, n != (e.offset+e.storedBytes())/stretchBytes
}

// forgetRead is for a blob that is being read as part of a stream.
func (s *Store) forgetRead(e entry) {
	if start, ok := stretchEndedBy(e); ok {
		s.forget(location{e.pack, max(start.offset-stretchBytes, 0)})
	}
}

// forgetWritten is for a blob that has just been written. The caller holds writeMu.
func (s *Store) forgetWritten(e entry) {
	if start, ok := stretchEndedBy(e); ok && e.bytes >= chunk.MinBytes {
		if s.written = append(s.written, start); len(s.written) > keptStretches {
			s.forget(s.written[0])
			s.written = s.written[1:]
		}
	}
}

func (s *Store) forget(stretch location) {
	if p, file, err := s.acquire(stretch.pack); err == nil {
		file.Forget(stretch.offset, stretchBytes)
		s.release(p)
	}
}
