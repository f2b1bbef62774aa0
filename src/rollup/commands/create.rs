//! `hll_create_rollup` and `hll_drop_rollup`.

use pgrx::pg_sys::{self, Oid};

use crate::error::{Result, SqlError, SqlState};
use crate::pg::catalog::names::{self, NewName};
use crate::pg::ffi::memory::scoped;
use crate::pg::server::relation::{LockMode, Relation};
use crate::pg::server::{Statement, dependency, role, spi, transaction};
use crate::pg::tree::Expr;
use crate::rollup::catalog::{self, FLUSH, GUARD, ROW, Rollup};
use crate::rollup::commands::refresh;
use crate::rollup::list;
use crate::rollup::merge::Pass;
use crate::rollup::parts::view;
use crate::rollup::parts::{Kind, Subject};
use crate::rollup::query::admit;
use crate::rollup::query::definition::Definition;
use crate::rollup::query::pinned;
use crate::rollup::refusal;
use crate::rollup::source::facts;

pub fn create(name: &str, query: &str, keeps_history: bool, populate: bool) -> Result<Oid> {
    transaction::check_writable(c"hll_create_rollup()");
    let view = NewName::parse(name);
    if view.is_temporary() {
        return Err(refusal("a temporary schema", "Give the rollup an ordinary schema."));
    }
    if view.find() != pg_sys::InvalidOid {
        return Err(SqlError::new(SqlState::ERRCODE_DUPLICATE_TABLE, format!("relation {view} already exists")));
    }
    let parts = scoped(|memory| {
        let parsed = Statement::of_user(memory, query)
            .ok_or_else(|| refusal("anything but one SELECT", "Give one SELECT with a GROUP BY."))?;
        let (source, only) = admit::source(&parsed)?;
        let source = Relation::open(source, LockMode::AccessShare).expect("the parser locked it");
        let schema = pinned::neutral().apply(|| admit::table(&source, only).and_then(|()| own_schema()))?;
        admit::new_table(&source)?;
        if keeps_history {
            admit::for_history(&source, &source.all_inheritors(LockMode::AccessShare))?;
        }
        let definition = Definition::new(memory, &parsed, &schema)?;
        if definition.columns.iter().filter_map(|column| column.column_number()).any(|number| source.is_virtual(number))
        {
            return Err(refusal("a virtual generated column", "Write its expression, or make the column STORED."));
        }
        let kept = pinned::current(definition.dependence()?);

        let (holder, parts) = (view.beside(c"hll_query"), view.beside(c"hll_parts"));
        spi::execute(&format!("CREATE VIEW {holder} AS {query}"));
        let mode = if keeps_history { catalog::KEEPS_HISTORY } else { catalog::FOLLOWS_ALL };
        let arguments =
            list([catalog::FORMAT, mode].into_iter().chain(kept.iter().map(String::as_str)).map(names::literal));
        let [of_view, of_holder, of_parts] =
            [&view, &holder, &parts].map(|name| format!("{}::regclass", names::literal(&name.to_string())));
        let columns = list(definition.shape.columns().into_iter().map(|(name, _)| name));
        pinned::neutral().apply(|| {
            spi::execute(&definition.shape.create(&parts.to_string()));
            let table = Relation::open(parts.find(), LockMode::RowExclusive).expect("it was just made");
            let reading = view::query(&definition, &table, &source, &holder.to_string(), keeps_history);
            let (trigger, source_name, owner) = (trigger_name(&source, table.oid()), source.name(), source.owner());
            std::mem::drop((table, source));
            // By naming each column, the guard keeps any from being dropped.
            spi::execute(&format!(
                "CREATE VIEW {view} AS {reading};
                 CREATE TRIGGER {GUARD} BEFORE INSERT OR UPDATE OF {columns} OR DELETE ON {parts} FOR EACH ROW
                     WHEN ({of_holder} <> {of_view}) EXECUTE FUNCTION {schema}.{GUARD}({arguments});
                 CREATE TRIGGER {FLUSH} AFTER INSERT ON {parts} EXECUTE FUNCTION {schema}.{FLUSH}();
                 ALTER TABLE {parts} ENABLE ALWAYS TRIGGER {GUARD}, ENABLE ALWAYS TRIGGER {FLUSH};
                 CREATE TRIGGER {trigger} AFTER INSERT OR UPDATE OR DELETE ON {source_name} FOR EACH ROW
                     WHEN ({schema}.hll_rollup_expects({of_parts}, {of_view})) EXECUTE FUNCTION {schema}.{ROW}()"
            ));
            // Whoever may put a trigger on a table may have a rollup of it, but only the owner may say when it fires.
            role::act_as(owner, &role::Settings::default(), || {
                spi::execute(&format!("ALTER TABLE {source_name} ENABLE ALWAYS TRIGGER {trigger}"));
            });
        });
        dependency::depend(parts.find(), holder.find());
        Ok(parts.find())
    })?;

    let rollup = Rollup::expect(parts, LockMode::RowExclusive)?;
    Pass::run(&rollup, |pass| {
        // This fails for an owner who may not read the table.
        facts::rows(&rollup, pass.definition, &[])
            .restrict(Some(Expr::any_of(pass.definition.memory, [])))
            .run(|_| Ok(()))?;
        pass.add_note(Kind::Unfilled, Subject { origin: 0, stamp: None }, 0);
        Ok(())
    })?;
    if populate {
        refresh::refresh(&rollup, None)?;
        pinned::neutral().apply(|| spi::execute(&format!("ANALYZE {}", rollup.parts.name())));
    }
    Ok(rollup.view)
}

fn own_schema() -> Result<String> {
    let sql = "SELECT extnamespace FROM pg_extension WHERE extname = 'hll'";
    let found = scoped(|memory| {
        Statement::parse(memory, sql).rows(|row| row.get(0).map(|schema| names::schema(schema.oid())))
    })?;
    Ok(found.into_iter().flatten().next().expect("the extension is installed"))
}

fn trigger_name(source: &Relation, parts: Oid) -> String {
    let tables = source
        .all_inheritors(LockMode::AccessShare)
        .into_iter()
        .filter_map(|table| Relation::open(table, LockMode::AccessShare));
    let taken: Vec<_> = tables.flat_map(|table| table.triggers()).map(|trigger| trigger.name).collect();
    (u64::from(parts.to_u32())..)
        .map(|number| format!("hll_rollup_{number}"))
        .find(|name| !taken.contains(name))
        .expect("one is free")
}

pub fn drop(view: Oid) -> Result<()> {
    transaction::check_writable(c"hll_drop_rollup()");
    let parts = catalog::owned_parts(view)?;
    let lock = |relation| Relation::open(relation, LockMode::AccessExclusive);
    lock(view);
    let catalog::Belongings { triggers, query } = catalog::belongings(parts)?;
    // A writer has its table before the parts, so this takes them in that order too.
    triggers.iter().for_each(|&(_, table)| _ = lock(table));
    let relations: Vec<_> =
        [view, parts].into_iter().chain(query).filter(|&relation| lock(relation).is_some()).collect();
    dependency::drop_all(&triggers.into_iter().map(|(trigger, _)| trigger).collect::<Vec<_>>(), &relations);
    Ok(())
}
