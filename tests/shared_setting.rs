//! An example: tests that need a process-wide setting share it through one `static`.
//!
//! Those that want the same value run together, whether they are async or not.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;

use async_gme::{Resource, Switch};

/// The code under test, and the global that it reads.
static DECIMAL_MARK: AtomicU32 = AtomicU32::new('.' as u32);

fn price(cents: u32) -> String {
    let mark = char::from_u32(DECIMAL_MARK.load(Ordering::Relaxed)).unwrap();
    format!("{}{mark}{:02}", cents / 100, cents % 100)
}

struct DecimalMark;

impl Switch<char> for DecimalMark {
    type Error = Infallible;

    async fn switch(&mut self, _from: Option<&char>, to: &char) -> Result<(), Infallible> {
        DECIMAL_MARK.store(u32::from(*to), Ordering::Relaxed);
        Ok(())
    }
}

static MARK: Resource<char, DecimalMark> = Resource::new(DecimalMark);

#[tokio::test]
async fn an_async_test_with_a_point() {
    let _mark = MARK.enter('.').await.unwrap();
    for _ in 0..1000 {
        assert_eq!(price(150), "1.50");
        tokio::task::yield_now().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_async_test_with_a_comma() {
    let _mark = MARK.enter(',').await.unwrap();
    for _ in 0..1000 {
        assert_eq!(tokio::spawn(async { price(150) }).await.unwrap(), "1,50");
    }
}

#[test]
fn a_plain_test_with_a_point() {
    let _mark = MARK.blocking_enter('.').unwrap();
    assert_eq!(price(5), "0.05");
}

#[test]
fn a_plain_test_with_a_comma() {
    let _mark = MARK.blocking_enter(',').unwrap();
    assert_eq!(price(5), "0,05");
}

#[tokio::test]
#[should_panic = "0;05"]
async fn a_failing_test() {
    let _mark = MARK.enter(';').await.unwrap();
    assert_eq!(price(5), "0.05");
}

// The harness promises no order among tests, so these two start their own "tests" as threads.

#[test]
fn tests_that_want_the_same_value_run_together() {
    #[tokio::main(flavor = "current_thread")]
    async fn other_test() -> String {
        let _mark = MARK.enter('\'').await.unwrap();
        price(150)
    }

    // No other test asks for this value, so this guard leads, and its session is open.
    let _mark = MARK.blocking_enter('\'').unwrap();
    assert_eq!(thread::spawn(other_test).join().unwrap(), "1'50");
}

#[test]
fn a_panicking_test_does_not_hold_up_the_rest() {
    let failing_test = thread::spawn(|| {
        let _mark = MARK.blocking_enter('!').unwrap();
        assert_eq!(price(5), "0.05");
    });
    assert!(failing_test.join().is_err());
    let _mark = MARK.blocking_enter('.').unwrap();
    assert_eq!(price(5), "0.05");
}
